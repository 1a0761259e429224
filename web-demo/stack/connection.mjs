// Stands in for an app's backend: gives the options for `connect`, with a user's token if one is asked for.
import { PARTITION } from "../../scripts/stack/stack.mjs";

const PREFIXES = ["read", "write", "erase"];
const TTL = "1day";

/**
 * @param {import("../../scripts/stack/stack.mjs").Stack} stack
 * @param {URLSearchParams} parameters `subject`, any number of `read`, `write` and `erase`, and `add`
 */
export async function connectionFor(stack, parameters) {
  // With "=", a value that starts with a dash is no flag.
  const grants = PREFIXES.flatMap((name) => parameters.getAll(name).map((prefix) => `--${name}=${prefix}`));
  if (parameters.has("add") && !["false", "0"].includes(String(parameters.get("add")))) grants.push("--add");
  const [subject, ...others] = parameters.getAll("subject");
  if (subject === undefined && grants.length === 0) return stack.connection;
  if (subject === undefined || others.length > 0) throw new Error("Grants need one subject: add ?subject=NAME.");
  const flags = [`--subject=${subject}`, ...grants, "--ttl", TTL, "--label", "local stack"];
  const { token, warning } = await stack.operate("token", "create", PARTITION, ...flags);
  if (warning) console.error(`warning: ${warning}`);
  return { ...stack.connection, token };
}
