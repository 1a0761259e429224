// Downloads receipts, and checks those that are dropped back in.
import { type Proven, verifyReceipt } from "wedgechain";
import { html, onFiles, setNote } from "./dom.js";
import { counted, explain, quoted } from "./words.js";

const MAX_RECEIPT_BYTES = 32 << 20;

export function receiptButton(source: { receipt(): Promise<Uint8Array> }, name: string): HTMLElement {
  const label = "Download the receipt";
  const button = html("button", "plain", label);
  button.addEventListener("click", async () => {
    button.textContent = "Waiting for the cloud…";
    try {
      const href = URL.createObjectURL(new Blob([new Uint8Array(await source.receipt())]));
      Object.assign(html("a"), { href, download: `${name}.receipt` }).click();
      setTimeout(() => URL.revokeObjectURL(href), 10_000);
      button.textContent = label;
    } catch (error) {
      button.textContent = explain(error);
    }
  });
  return button;
}

function describe(proven: Proven): string {
  if (proven.type === "conviction")
    return `The edge of operator ${quoted(proven.operator)} lied: ${proven.verdict.reason}.`;
  const time = new Date(proven.timeMs).toLocaleString();
  if (proven.type === "absence") return `At ${time}, there was no key ${quoted(proven.key)}.`;
  if (proven.type === "value") return `At ${time}, ${quoted(proven.key)} was ${quoted(proven.value)}.`;
  const [only, ...others] = proven.entries;
  const what =
    only?.key && only.value && others.length === 0
      ? `${quoted(only.key)} = ${quoted(only.value)}`
      : counted(proven.entries.length, "operation");
  return `By ${time}, block ${proven.block} was certified with ${what}.`;
}

export function startReceipts(cloudKey: string): void {
  onFiles("receipt", async ([file]) => {
    if (!file) return;
    try {
      if (file.size > MAX_RECEIPT_BYTES) throw new Error("The file is too large to be a receipt.");
      const proven = await verifyReceipt(new Uint8Array(await file.arrayBuffer()), cloudKey);
      setNote("receipt-note", "two", html("b", "", "Valid. "), describe(proven));
    } catch (error) {
      setNote("receipt-note", "bad", html("b", "", "Not valid. "), explain(error));
    }
  });
}
