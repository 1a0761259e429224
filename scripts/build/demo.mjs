import { join } from "node:path";
import { root } from "../setup/shell.mjs";

export const demoFolder = join(root, "target/demo");

/** Bundles the page against the built package, as any app would. */
export async function buildDemo() {
  const { build } = await import("esbuild");
  await build({
    absWorkingDir: join(root, "web-demo/page"),
    entryPoints: {
      index: "index.html",
      icon: "icon.svg",
      style: "style.css",
      main: "main.ts",
      worker: "csv/worker.ts",
    },
    outdir: demoFolder,
    loader: { ".html": "copy", ".svg": "copy" },
    tsconfigRaw: {},
    target: "es2022",
    format: "esm",
    bundle: true,
    minify: true,
    sourcemap: true,
  });
}
