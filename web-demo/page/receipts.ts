// Downloads receipts, and checks those that are dropped back in.
import { verifyReceipt } from "wedgechain";
import { describeReceipt } from "../../sdk-wasm/ts/words.js";
import { html, onFiles, setNote } from "./dom.js";
import { explain } from "./words.js";

const MAX_RECEIPT_BYTES = 80 << 20;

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

/** Tells the outcome in the element `receipt-note`. */
export async function checkReceipt(file: File, cloudKey: string): Promise<void> {
  try {
    if (file.size > MAX_RECEIPT_BYTES) throw new Error("The file is too large to be a receipt.");
    const [first = "", ...rest] = describeReceipt(
      await verifyReceipt(new Uint8Array(await file.arrayBuffer()), cloudKey),
    );
    setNote("receipt-note", "two", html("b", "", "Valid. "), first, ...rest.flatMap((line) => [html("br"), line]));
  } catch (error) {
    setNote("receipt-note", "bad", html("b", "", "Not valid. "), explain(error));
  }
}

export function startReceipts(cloudKey: string): void {
  onFiles("receipt", ([file]) => file && checkReceipt(file, cloudKey));
}
