// Finds the options for `connect`: in a file or at a URL, in flags, or in the environment.
import { describe } from "../error.js";
import type { ConnectOptions } from "../types.js";
import { type Call, EXIT, type Flags, Stop, misuse } from "./command.js";
import { readInput } from "./files.js";

const FETCH_MS = 10_000;
const MAX_BYTES = 1 << 20;

export const CONNECTION_FLAGS: Flags = {
  connection: [
    "URL_OR_FILE",
    "JSON with cloud, cloudKey and token. Or set WEDGE_CLOUD, WEDGE_CLOUD_KEY and WEDGE_TOKEN.",
  ],
  "cloud-key": ["KEY", "The cloud's public key, in place of the connection's"],
};

async function load(source: string): Promise<Partial<ConnectOptions>> {
  try {
    if (!/^https?:\/\//i.test(source)) return Object(JSON.parse(String(await readInput(source, MAX_BYTES))));
    const response = await fetch(source, { signal: AbortSignal.timeout(FETCH_MS) });
    if (!response.ok) throw new Error(`status ${response.status}`);
    return Object(await response.json());
  } catch (error) {
    // JSON's own message would quote the file, and so perhaps a token.
    const cause = error instanceof SyntaxError ? "it is not JSON" : describe((error as Error).cause ?? error);
    throw new Stop("UNAVAILABLE", EXIT.failed, `Cannot read the connection from ${source}: ${cause}.`);
  }
}

export async function connectionOf(call: Call): Promise<ConnectOptions> {
  const [source, { env }] = [call.text("connection"), process];
  const given = source === undefined ? {} : await load(source);
  const cloud = given.cloud ?? env.WEDGE_CLOUD?.split(",");
  const cloudKey = call.text("cloud-key") ?? given.cloudKey ?? env.WEDGE_CLOUD_KEY;
  const token = given.token ?? env.WEDGE_TOKEN;
  if (cloud && cloudKey && token) return { cloud, cloudKey, token };
  throw misuse("Pass --connection URL_OR_FILE, or set WEDGE_CLOUD, WEDGE_CLOUD_KEY and WEDGE_TOKEN.");
}
