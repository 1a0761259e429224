// The app's site and backend, on an origin of its own, and the test's line to each of its tabs.
import { once } from "node:events";
import { createServer } from "node:http";
import { build } from "esbuild";
import { WebSocketServer } from "ws";
import { root } from "../../scripts/setup/shell.mjs";
import { until } from "../rig/stack.mjs";

const CALL_MS = 90_000;
let bundling;

/** Against the built package, or the default entry that WEDGE_PACKAGE names. */
function bundle() {
  const entry = process.env.WEDGE_PACKAGE;
  const plugins = entry
    ? [{ name: "package", setup: (it) => it.onResolve({ filter: /^wedgechain$/ }, () => ({ path: entry })) }]
    : [];
  const options = { absWorkingDir: root, entryPoints: ["tests/model/page.mjs"], tsconfigRaw: {}, plugins };
  return (bundling ??= build({ ...options, bundle: true, minify: true, write: false }).then(
    (built) => built.outputFiles[0].text,
  ));
}

export class App {
  /** What the backend gives. While it is `undefined`, the backend is out of reach. */
  token;
  /** Hears what a tab reports by itself. */
  onReport = () => {};
  #sockets = new Map();
  #calls = new Map();
  #lastCall = 0;
  #server;

  /** `prelude` runs in the page before all else. */
  async listen(host, prelude = "") {
    const script = prelude + (await bundle());
    const page =
      '<!doctype html><title>App</title><link rel="icon" href="data:,"><body><script src="/page.js"></script>';
    this.#server = createServer(({ url }, response) => {
      const [type, body] =
        url === "/token" ? ["plain", this.token] : url === "/page.js" ? ["javascript", script] : ["html", page];
      response.writeHead(body ? 200 : 503, { "content-type": `text/${type}`, "cache-control": "no-store" }).end(body);
    });
    new WebSocketServer({ server: this.#server }).on("connection", (socket, { url }) =>
      this.#accept(url.slice(2), socket),
    );
    await once(this.#server.listen(0, "127.0.0.1"), "listening");
    this.url = `http://${host}:${this.#server.address().port}/`;
    return this;
  }

  close() {
    for (const socket of this.#sockets.values()) socket.terminate();
    this.#server.close().closeAllConnections();
  }

  /** Resolves once `load` has brought up a new page in the tab of this name. */
  async load(tab, load) {
    const old = this.#sockets.get(tab);
    const loading = await load();
    await until(`the tab ${tab}`, () => this.#sockets.get(tab) !== old);
    return loading;
  }

  /** Runs one of the page's commands. */
  ask(tab, name, argument) {
    const call = ++this.#lastCall;
    this.#sockets.get(tab).send(JSON.stringify({ call, name, argument }));
    let timer;
    return new Promise((resolve, reject) => {
      this.#calls.set(call, ({ result, error }) => (error ? reject(new Error(`${name}: ${error}`)) : resolve(result)));
      timer = setTimeout(() => reject(new Error(`the tab ${tab} has not answered ${name}`)), CALL_MS);
    }).finally(() => (clearTimeout(timer), this.#calls.delete(call)));
  }

  #accept(tab, socket) {
    this.#sockets.set(tab, socket);
    // A reload resets the connection.
    socket.on("error", () => {});
    socket.on("message", (data) => {
      const message = JSON.parse(data);
      if (message.call) this.#calls.get(message.call)?.(message);
      else this.onReport(message);
    });
  }
}
