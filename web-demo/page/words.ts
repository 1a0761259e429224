// Figures and errors, as the page words them.

const MAX_SHOWN = 240;

export const number = (value: number): string => value.toLocaleString("en");

export const counted = (count: number, noun: string): string => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

export const duration = (ms: number): string =>
  ms >= 1000 ? `${(ms / 1000).toFixed(1)} s` : `${ms.toFixed(ms < 10 ? 1 : 0)} ms`;

export const size = (bytes: number): string =>
  bytes >= 1e6 ? `${(bytes / 1e6).toFixed(1)} MB` : `${(bytes / 1e3).toFixed(1)} KB`;

export const clipped = (text: string): string => (text.length > MAX_SHOWN ? `${text.slice(0, MAX_SHOWN)}…` : text);

export const quoted = (text: string | Uint8Array): string =>
  `“${clipped(typeof text === "string" ? text : new TextDecoder().decode(text))}”`;

export function explain(error: unknown): string {
  if (error instanceof Error && error.name === "WedgeError" && "code" in error)
    return `${error.code}: ${error.message}`;
  return error instanceof Error ? error.message : String(error);
}
