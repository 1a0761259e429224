import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { build } from "esbuild";
import { root } from "../../scripts/setup/shell.mjs";

const { outputFiles } = await build({
  entryPoints: [join(root, "web-demo/page/csv/puts.ts")],
  bundle: true,
  format: "esm",
  write: false,
});
const { toPuts } = await import(
  `data:text/javascript;base64,${Buffer.from(outputFiles[0].contents).toString("base64")}`
);
const read = (contents) => toPuts("roads.v2.csv", Buffer.from(contents)).puts.map(({ key, value }) => [key, value]);

const CLEAN = 'id,road,2020\n007,Côte d’Or, 1.50\n8,"a ""b""\nc",\n';
const EXPECTED = [
  ["roads.v2/007", '{"id":"007","road":"Côte d’Or","2020":" 1.50"}'],
  ["roads.v2/8", '{"id":"8","road":"a \\"b\\"\\nc","2020":""}'],
];
const utf16 = (text) => Buffer.from(text, "utf16le");
const FORMS = {
  clean: CLEAN,
  "a byte-order mark": `\ufeff${CLEAN}`,
  "UTF-16": utf16(`\ufeff${CLEAN}`),
  "UTF-16, big-endian": utf16(`\ufeff${CLEAN}`).swap16(),
  "UTF-16 without a mark": utf16(CLEAN),
  semicolons: CLEAN.replaceAll(",", ";"),
  "a declared delimiter": `sep=:\n${CLEAN.replaceAll(",", ":")}`,
  tabs: CLEAN.replaceAll(",", "\t"),
  CRLF: CLEAN.replaceAll("\n", "\r\n"),
  CR: CLEAN.replaceAll("\n", "\r"),
  "mixed line ends": CLEAN.replace("\n", "\r\n"),
  "no last line end": CLEAN.trimEnd(),
  "empty rows": `\n${CLEAN.replace("\n", "\n\n,,\n  \n")}\n\n`,
  "a title": `Roads\n${CLEAN}`,
  "a padded title and a gap": `Roads,,\n,,\n${CLEAN}`,
  "a title as wide as the table": `Roads, bridges, tunnels\n\n${CLEAN}`,
  "a repeated header": CLEAN.replace("\n8", "\nid,road,2020\n8"),
  "a gap and a repeated header": CLEAN.replace("\n8", "\n\nid,road,2020\n8"),
  "an empty column at each end": ',id,road,2020,\n,007,Côte d’Or, 1.50,\n,8,"a ""b""\nc",,\n',
};
for (const [name, contents] of Object.entries(FORMS)) {
  test(`${name}: the cells are kept as typed`, () => assert.deepEqual(read(contents), EXPECTED));
}

test("Windows-1252 is read, with a remark", () => {
  const { puts, summary } = toPuts("a.csv", Buffer.from("id,road\n1,Côte\n", "latin1"));
  assert.deepEqual([puts[0].value, /Windows-1252/.test(summary.remarks)], ['{"id":"1","road":"Côte"}', true]);
});

test("a header with an unnamed first or last column is still the header", () => {
  assert.deepEqual(read("name,city,\nAnn,Oslo,x\nBob,Rome,y")[0], [
    "roads.v2/Ann",
    '{"name":"Ann","city":"Oslo","column 3":"x"}',
  ]);
  assert.deepEqual(read(",city\nAnn,Oslo\nBob,Rome")[0], ["roads.v2/Ann", '{"column 1":"Ann","city":"Oslo"}']);
});

test("decimal commas do not outvote semicolons", () => {
  assert.deepEqual(
    read("id;n\n1;2,5\n2;3,5").map(([, value]) => JSON.parse(value).n),
    ["2,5", "3,5"],
  );
});

const FAULTS = [
  ["", /empty/],
  ["id,n\n", /no rows below the header on line 1/],
  ["1,2\n3,4", /Line 1 holds data/],
  ['id,n\n"a\nb",1\n\nc,2,3\nd,4', /Line 5 has 3 cells/],
  ["id,n\na,1\nb\nc,2", /Line 3 has 1 cell/],
  ['id,n\na,1\nb,"2\nc,3', /Line 3 has a quote that is never closed/],
  ["id,n,n\na,1,2", /line 1 names the column “n” twice/],
  ["id,n\na,1\n,2", /Line 3 has nothing in its first column/],
  [`id,n\n${"é".repeat(600)},1`, /Line 2 gives a key of more/],
  [Buffer.concat([Buffer.from("id,n\né,1\n"), Buffer.from("é,2", "latin1")]), /Line 3 is not valid UTF-8/],
  ["PK\x03\x04", /workbook/],
];
for (const [contents, message] of FAULTS) {
  test(`a bad file is refused: ${message.source}`, () => assert.throws(() => read(contents), { message }));
}
