// A month of a real shop's invoices, from a folder beside the checkout: the UCI Online Retail data set
// (Chen, Sain and Guo, 2012).
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import { root } from "../../scripts/setup/shell.mjs";

const file = join(root, "../shared/data/retail/2010-12.csv.gz");

/** Why a test that needs them is skipped, or `false`. */
export const withoutInvoices = !existsSync(file) && "the retail data is not beside the checkout";

/** Each has a `number`, and `lines` of `{ product, quantity }`. A product may repeat. */
export function loadInvoices() {
  const invoices = new Map();
  for (const row of gunzipSync(readFileSync(file)).toString().trim().split("\n").slice(1)) {
    const [number, product, quantity] = row.split(",");
    if (!invoices.has(number)) invoices.set(number, { number, lines: [] });
    invoices.get(number).lines.push({ product, quantity: Number(quantity) });
  }
  return [...invoices.values()];
}

/** The quantity of each product, by its key. */
export function totalsOf(lines) {
  const totals = new Map();
  for (const { product, quantity } of lines)
    totals.set(`total/${product}`, (totals.get(`total/${product}`) ?? 0) + quantity);
  return totals;
}

/** Adds an invoice to its products' totals, in one transaction. */
export function book(db, { lines }) {
  const added = [...totalsOf(lines)];
  return db.transaction(async (tx) => {
    const reads = await tx.getMany(added.map(([key]) => key));
    for (const [at, [key, quantity]] of added.entries()) tx.put(key, String(Number(reads[at].text() ?? 0) + quantity));
  });
}
