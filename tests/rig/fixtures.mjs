// The archives of tests/fixtures, as stacks on free ports.
import { execFileSync } from "node:child_process";
import { readFileSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { root } from "../../scripts/setup/shell.mjs";
import { Relay } from "../../scripts/stack/relay.mjs";
import { Stack } from "../../scripts/stack/stack.mjs";
import { defer, freePort, scratch } from "./stack.mjs";

const folder = join(root, "tests/fixtures");
/** The archives' term records fix the edge's address. So only one test file may use them. */
const EDGE_PORT = 11_841;

export const FIXTURES = readdirSync(folder).filter((name) => name.endsWith(".tar.gz"));

/** Nothing runs until `start` is called. */
export async function unpackFixture(t, archive) {
  const stack = new Stack({ data: scratch(t) });
  execFileSync("tar", ["-xzf", join(folder, archive), "-C", stack.options.data]);
  const saved = JSON.parse(readFileSync(stack.path("stack.json"), "utf8"));
  for (const link of Object.keys(saved.ports)) saved.ports[link] = await freePort();
  saved.edges.edge.port = await freePort();
  writeFileSync(stack.path("stack.json"), JSON.stringify(saved));
  stack.saved = saved;
  const start = async () => {
    const door = await new Relay(saved.edges.edge.port).listen(EDGE_PORT);
    defer(t, () => Promise.all([door.close(), stack.stop("SIGKILL")]));
    await stack.start();
  };
  return { stack, start };
}
