import { counted } from "../words.js";
import { type Command, misuse } from "./command.js";
import { CSV, JSON_LINES } from "./dump.js";
import { withOutput } from "./files.js";
import { PAST_FLAGS, RANGE_FLAGS, rangeOf, stateOf } from "./reading.js";
import { Progress, harmless, print } from "./terminal.js";

export const exportKeys: Command = {
  arguments: "[FILE]",
  help: "Write keys and values from one state, for import to read. The default is standard output.",
  flags: {
    format: ["json|csv", "JSON Lines, or CSV. The default goes by the file's name."],
    ...RANGE_FLAGS,
    ...PAST_FLAGS,
  },
  async run(call) {
    const path = call.args[0] ?? "-";
    const name = call.text("format") ?? (/\.csv$/i.test(path) ? "csv" : "json");
    if (!["csv", "json", "jsonl"].includes(name)) throw misuse("--format is json or csv.");
    const [format, range] = [name === "csv" ? CSV : JSON_LINES, rangeOf(call, undefined)];
    const state = await stateOf(call);
    const progress = path === "-" && process.stdout.isTTY ? undefined : new Progress("Exported");
    let keys = 0;
    await withOutput(path, async (to) => {
      await print(format.header, to);
      for await (const entry of state.scan(range)) {
        await print(format.write(entry), to);
        keys++;
        progress?.advance(1);
      }
    }).finally(() => progress?.end());
    if (path !== "-")
      await call.report({ file: path, keys }, () => harmless(`Wrote ${counted(keys, "key")} to ${path}.`));
  },
};
