// Plays a range of seeds in one browser, a few at a time.
import { after, before, describe, test } from "node:test";
import { INSECURE_HOST, launchInsecure, launch } from "../rig/browser.mjs";
import { launchWebKit } from "../rig/webkit.mjs";
import { Day } from "./day.mjs";

/** WebKit cannot be told another name for loopback, so its page only lacks what such an origin lacks. */
const WITHOUT_LOCKS = "delete Navigator.prototype.locks;";

/** The driver would otherwise be sent a copy of every WebSocket message. */
const QUIET = { networkEnabled: false };

/** `setting` is a browser's name, perhaps with "-insecure". */
export function playSeeds(setting, first, count, concurrency = 3) {
  const [name, isInsecure] = setting.split("-");
  describe(`a bad day in ${setting}`, { concurrency }, () => {
    let browser;
    before(async () => {
      if (name === "webkit") browser = { ...(await launchWebKit()), prelude: isInsecure ? WITHOUT_LOCKS : "" };
      else
        browser = isInsecure
          ? { ...(await launchInsecure(name, QUIET)), host: INSECURE_HOST }
          : await launch(name, [], QUIET);
      browser.host ??= "127.0.0.1";
    });
    after(() => browser?.close());
    for (let seed = first; seed < first + count; seed++)
      test(`seed ${seed}`, { timeout: 600_000 }, (t) => new Day(seed).play(t, browser));
  });
}
