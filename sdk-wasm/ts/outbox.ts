// The app's view of the writes that have not reached Phase II.
import { type Listed, mendVersions } from "./engine.js";
import { toOptions } from "./input.js";
import { withMethods } from "./proxies.js";
import type { Session } from "./session.js";
import type { OutboxEntry, WaitOptions } from "./types.js";

export function listOutbox(session: Session): OutboxEntry[] {
  const entries = (session.engine.outbox(true) as Listed[]).map((listed) => {
    mendVersions(listed.conditions);
    const fate = session.fateOf(listed.id);
    const certified = async (options?: WaitOptions): Promise<void> => fate.wait(toOptions(options).signal);
    const discard = (): Promise<void> =>
      session.ask(
        (engine, call) => engine.discard(call, listed.id),
        () => {},
        undefined,
      );
    return withMethods(listed, { certified, discard });
  });
  session.engine.tick();
  return entries;
}
