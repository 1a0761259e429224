// WebKit, through its WebDriver, in a display of its own.
import { spawn } from "node:child_process";
import { webkitDriver } from "../../scripts/setup/programs.mjs";
import { freePort, until } from "./stack.mjs";

export async function launchWebKit() {
  const [driver, port] = [webkitDriver(), await freePort()];
  const env = { ...process.env, WEBKIT_DISABLE_SANDBOX_THIS_IS_DANGEROUS: "1", no_proxy: "127.0.0.1" };
  const server = spawn("xvfb-run", ["-a", driver, `--port=${port}`], { env, detached: true, stdio: "ignore" });
  const request = async (path, body, method = "POST") => {
    const response = await fetch(`http://127.0.0.1:${port}/session${path}`, { method, body: JSON.stringify(body) });
    return (await response.json()).value;
  };
  const { sessionId } = await until("WebKit", () => request("", { capabilities: {} }).catch(() => {}));
  const ask = (path, body, method) => request(`/${sessionId}${path}`, body, method);
  const first = await ask("/window", undefined, "GET");
  let last = Promise.resolve();
  /** The driver has one current window, so the commands for each take turns. */
  const inWindow = (handle, work) => (last = last.then(() => ask("/window", { handle })).then(work));
  return {
    ask,
    close: () => process.kill(-server.pid, "SIGTERM"),
    async open(url) {
      const { handle } = await inWindow(first, () => ask("/window/new", { type: "window" }));
      await inWindow(handle, () => ask("/url", { url }));
      return { close: () => inWindow(handle, () => ask("/window", undefined, "DELETE")) };
    },
  };
}
