// Serves files to a test's browser, on loopback.
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { extname, join, normalize } from "node:path";
import { root } from "../../scripts/setup/shell.mjs";

const TYPES = {
  ".js": "text/javascript",
  ".mjs": "text/javascript",
  ".html": "text/html",
  ".wasm": "application/wasm",
};
const BLANK = {
  body: '<!doctype html><title>Test</title><link rel="icon" href="data:,">',
  headers: { "content-type": "text/html" },
};

/** `routes` maps a path to `{ body, headers }`. Other paths are files under `folder`. */
export async function serveSite(routes = {}, folder = root) {
  const server = createServer(async (request, response) => {
    const path = normalize(new URL(request.url, "http://site").pathname);
    const route = routes[path] ?? (path === "/" ? BLANK : undefined);
    const body = route?.body ?? (await readFile(join(folder, path)).catch(() => undefined));
    response.writeHead(
      body === undefined ? 404 : 200,
      route?.headers ?? { "content-type": TYPES[extname(path)] ?? "text/plain" },
    );
    response.end(body);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return { url: `http://127.0.0.1:${server.address().port}`, close: () => server.close().closeAllConnections() };
}
