// A PostgreSQL server of the test's own, on loopback.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { chownSync } from "node:fs";
import { postgres } from "../../scripts/setup/programs.mjs";
import { isRoot } from "../../scripts/setup/shell.mjs";
import { defer, freePort, scratch, until } from "./stack.mjs";

const NOBODY = 65534;

/** Gives its URL. PostgreSQL refuses to run as root. */
export async function startPostgres(t) {
  const [data, port] = [scratch(t), await freePort()];
  const options = { cwd: data, ...(isRoot && { uid: NOBODY, gid: NOBODY }) };
  if (isRoot) chownSync(data, NOBODY, NOBODY);
  execFileSync(
    postgres("initdb"),
    ["--no-sync", "--auth=trust", "--username=wedge", "--locale=C", "--encoding=UTF8", data],
    options,
  );
  const server = spawn(postgres("postgres"), ["-D", data, "-p", `${port}`, "-h", "127.0.0.1", "-k", ""], options);
  let log = "";
  server.stderr.on("data", (chunk) => (log += chunk));
  defer(t, () => server.kill("SIGQUIT") && once(server, "close"));
  await until("PostgreSQL", () => log.includes("ready to accept connections"));
  return `postgres://wedge:hunter2@127.0.0.1:${port}/postgres`;
}
