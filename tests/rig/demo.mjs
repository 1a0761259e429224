// `npm start`, and its page.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { root } from "../../scripts/setup/shell.mjs";
import { launch } from "./browser.mjs";
import { defer, scratch, until } from "./stack.mjs";

export const SCREENSHOTS = join(root, "target/screenshots");

/** `signal` reaches the whole process group, as Ctrl-C does. */
export async function npmStart(t, args = ["--data", scratch(t)]) {
  const child = spawn("npm", ["start", "--silent", "--", "--port", "0", ...args], {
    cwd: root,
    detached: true,
    stdio: ["ignore", "pipe", "pipe"],
  });
  let output = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (chunk) => (output += chunk));
  const ended = once(child, "close");
  const isRunning = () => child.exitCode === null && child.signalCode === null;
  const signal = (name) => (isRunning() && process.kill(-child.pid, name), ended);
  defer(t, () => signal("SIGINT"));
  const [, url] = await until(
    "the demo's address",
    () => output.match(/Demo +(\S+)/) ?? (isRunning() ? undefined : []),
    900_000,
  );
  if (!url) throw new Error(await ended.then(() => output));
  return { url, signal, connection: await (await fetch(`${url}connection.json`)).json() };
}

export async function openDemo(t, url, prepare) {
  const browser = await launch();
  defer(t, () => browser.close());
  const page = withReading(await browser.open(url, prepare));
  await page.shows("#status", /./);
  return page;
}

/** Gives a page ways to wait for its text, and to fill it in. */
export function withReading(page) {
  page.text = (selector) => page.$eval(selector, (element) => element.textContent);
  page.shows = async (selector, pattern, timeoutMs = 90_000) => {
    let text;
    const check = async () => pattern.test((text = await page.text(selector).catch(() => "")));
    await until("", check, timeoutMs, 100).catch(() =>
      Promise.reject(new Error(`${selector} shows “${text}”, not ${pattern}`)),
    );
    return text;
  };
  /** Types into a form's fields, and submits it, by keyboard. */
  page.submit = async (fields) => {
    for (const [selector, text] of Object.entries(fields)) {
      await page.$eval(selector, (input) => (input.focus(), input.select()));
      await page.keyboard.type(text);
    }
    await page.keyboard.press("Enter");
  };
  page.choose = async (selector, ...paths) => (await page.$(selector)).uploadFile(...paths);
  /** Presses a button once it is shown. */
  page.press = async (selector) =>
    (await page.waitForSelector(selector, { visible: true, timeout: 90_000 })).evaluate((it) => it.click());
  return page;
}
