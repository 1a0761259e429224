// What a condition adds to a put that nobody contests.
import { chromium } from "../clients.mjs";
import { figure, median, spread } from "../figures.mjs";
import { filled, wedgeChain } from "../systems.mjs";

export async function conditions(run) {
  const { scope } = run;
  const ours = await wedgeChain(scope, { partitionFlags: ["--rules", "2"] });
  const clients = { Node: await filled(scope, ours), Chromium: await (await chromium(scope))(ours) };
  const [rows, ratios] = [[], []];
  for (const [name, client] of Object.entries(clients)) {
    await client("singlePuts", { seconds: 1 });
    const { plain, conditional } = await client("singlePuts", { seconds: run.seconds(8) });
    ratios.push(median(conditional) / median(plain));
    rows.push([name, spread(plain), spread(conditional), `${figure(ratios.at(-1))}×`]);
  }
  run.table("conditions", ["One put, to Phase I", "Plain, ms", "With ifVersion, ms", "Ratio"], rows);
  const worst = Math.max(...ratios);
  run.target(11, "An uncontended conditional put, against a plain one", `${figure(worst)}×`, ["1.25×", worst <= 1.25]);
}
