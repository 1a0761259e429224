// Loads the WebAssembly module once, and says why when it cannot.
import init, { limits as readLimits } from "#glue";
import { WedgeError, describe } from "./error.js";

export type WasmLoader = () => Promise<BufferSource | WebAssembly.Module>;

interface Limits {
  keyBytes: number;
  valueBytes: number;
  operations: number;
  writeBytes: number;
}

let loading: Promise<void> | undefined;
let known: Limits | undefined;

export function limits(): Limits {
  if (known === undefined) {
    const [keyBytes = 0, valueBytes = 0, operations = 0, writeBytes = 0] = readLimits();
    known = { keyBytes, valueBytes, operations, writeBytes };
  }
  return known;
}

export function need(name: string, advice: string): void {
  if ((globalThis as Record<string, unknown>)[name] === undefined) {
    throw new WedgeError("UNSUPPORTED", `This platform has no ${name}. ${advice}`);
  }
}

/** A load that fails can be tried again. */
export function loadWasm(loader: WasmLoader): Promise<void> {
  loading ??= load(loader).catch((error: unknown) => {
    loading = undefined;
    throw error;
  });
  return loading;
}

async function load(loader: WasmLoader): Promise<void> {
  need("WebAssembly", "Lockdown Mode turns it off, and React Native lacks it: use a browser or a WebView.");
  const source = await loader();
  try {
    await init({ module_or_path: source instanceof WebAssembly.Module ? source : await WebAssembly.compile(source) });
  } catch (cause) {
    const advice = /Content.Security.Policy|CSP|unsafe-eval|disallowed/i.test(describe(cause))
      ? "Add 'wasm-unsafe-eval' to script-src in the page's Content Security Policy."
      : "Use the wasm file of this version of the package, in a current browser.";
    throw new WedgeError("UNSUPPORTED", `The WebAssembly module did not load. ${advice}`, { cause });
  }
}
