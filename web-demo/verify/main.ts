// The page that checks a receipt. It is one file, and uses no network.
import { byId, onFiles, setNote, setText } from "../page/dom.js";
import { checkReceipt } from "../page/receipts.js";
import { clipped } from "../page/words.js";

const key = byId<HTMLInputElement>("cloud-key");
let receipt: File | undefined;
let checking = Promise.resolve();

async function check(): Promise<void> {
  const cloudKey = key.value.trim();
  if (!receipt) return;
  if (/^[0-9a-f]{64}$/i.test(cloudKey)) return checkReceipt(receipt, cloudKey);
  setNote("receipt-note", "one", "Paste the cloud’s key: 64 hexadecimal digits.");
}

/** One at a time, so that the last outcome is that of the last input. */
const checkNext = (): unknown => (checking = checking.then(check));

key.addEventListener("input", checkNext);
onFiles("receipt", ([file]) => {
  receipt = file ?? receipt;
  if (receipt) setText("receipt-name", clipped(receipt.name));
  checkNext();
});
