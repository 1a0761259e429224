// Figures and errors, as the page words them.

export { clipped, counted, number, quoted } from "../../sdk-wasm/ts/words.js";

export const duration = (ms: number): string =>
  ms >= 1000 ? `${(ms / 1000).toFixed(1)} s` : `${ms.toFixed(ms < 10 ? 1 : 0)} ms`;

export const size = (bytes: number): string =>
  bytes >= 1e6 ? `${(bytes / 1e6).toFixed(1)} MB` : `${(bytes / 1e3).toFixed(1)} KB`;

export function explain(error: unknown): string {
  if (error instanceof Error && error.name === "WedgeError" && "code" in error)
    return `${error.code}: ${error.message}`;
  return error instanceof Error ? error.message : String(error);
}
