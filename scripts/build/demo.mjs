import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { root } from "../setup/shell.mjs";

export const demoFolder = join(root, "target/demo");

/** Bundles the pages against the built package, as any app would. */
export async function buildDemo() {
  const { build } = await import("esbuild");
  const common = /** @type {const} */ ({
    absWorkingDir: join(root, "web-demo/page"),
    outdir: demoFolder,
    tsconfigRaw: {},
    target: "es2022",
    format: "esm",
    bundle: true,
    minify: true,
  });
  await build({
    ...common,
    entryPoints: {
      index: "index.html",
      icon: "icon.svg",
      style: "style.css",
      main: "main.ts",
      worker: "csv/worker.ts",
    },
    loader: { ".html": "copy", ".svg": "copy" },
    sourcemap: true,
  });
  const { outputFiles } = await build({ ...common, entryPoints: ["../verify/main.ts"], write: false });
  const page = readFileSync(join(root, "web-demo/verify/index.html"), "utf8")
    .replace("<!-- style -->", () => `<style>${readFileSync(join(demoFolder, "style.css"), "utf8")}</style>`)
    .replace("<!-- script -->", () => `<script type="module">${outputFiles[0]?.text}</script>`);
  writeFileSync(join(demoFolder, "verify.html"), page);
}
