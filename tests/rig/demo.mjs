// `npm start`, and its page.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync } from "node:fs";
import { join } from "node:path";
import axe from "axe-core";
import { root } from "../../scripts/setup/shell.mjs";
import { PHONE, launch } from "./browser.mjs";
import { defer, scratch, until } from "./stack.mjs";

export const SCREENSHOTS = join(root, "target/screenshots");
export const DESKTOP = { width: 1280, height: 860 };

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

/** Whether all of an element is within the window. */
export const isOnScreen = (page, selector) =>
  page.$eval(selector, (element) => {
    const { top, bottom, height } = element.getBoundingClientRect();
    return height > 0 && top >= -1 && bottom <= innerHeight + 1;
  });

/** Saves the sections that hold these elements, at both sizes and in both themes, and checks their width and accessibility. */
export async function inspect(page, name, ...selectors) {
  mkdirSync(SCREENSHOTS, { recursive: true });
  await page.evaluate(axe.source);
  for (const [size, { width, height }] of Object.entries({ phone: PHONE, desktop: DESKTOP })) {
    await page.setViewport({ width, height });
    for (const theme of ["dark", "light"]) {
      await page.emulateMediaFeatures([{ name: "prefers-color-scheme", value: theme }]);
      assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), width);
      for (const selector of selectors) {
        const section = await page.$(`section:has(${selector})`);
        await section.screenshot({ path: join(SCREENSHOTS, `${name}-${selector.slice(1)}-${size}-${theme}.png`) });
        const { violations } = await section.evaluate((element) => globalThis.axe.run(element));
        assert.deepEqual(
          violations.map((violation) => `${violation.id}: ${violation.nodes[0].html}`),
          [],
        );
      }
    }
  }
}

/** With the cloud cut off, it reads until the checkpoint is too old. */
export function getUntilStale(page) {
  const isStale = async () => {
    await page.submit({ "#get-key": "nothing" });
    return /STALE/.test(await page.shows("#store-note", /Verified|STALE/));
  };
  return until("a stale read", isStale, 30_000, 500);
}
