// What the tabs must show, and what their storage may hold, by the model.
import assert from "node:assert/strict";
import { sleep } from "../scenarios/stage.mjs";

const PATIENCE_MS = Number(process.env.WEDGE_PATIENCE_MS ?? 90_000);

/** Repeats `check` until it passes, and otherwise throws its last error. */
async function eventually(check) {
  for (const untilMs = performance.now() + PATIENCE_MS; ; await sleep(100)) {
    try {
      return await check();
    } catch (error) {
      if (performance.now() > untilMs) throw error;
    }
  }
}

export class Checks {
  #day;

  constructor(day) {
    this.#day = day;
  }

  /** For a write that a tab has just made offline. */
  async showsPending(tab, write) {
    const { model } = this.#day;
    const [{ type, key }, ...rest] = write.operations;
    if (!key.startsWith("a/") || rest.some((other) => other.key === key)) return;
    await eventually(async () => {
      const { rows } = (await this.#day.ask(tab, "view")).live;
      const row = rows.find((it) => it.startsWith(`${key}=`));
      if (!write.rejected) assert.equal(row, type === "put" ? `${model.rowOf(write)}?` : undefined, "a pending write");
    });
  }

  /** The status counts the writes that wait, those of earlier page loads too. */
  async whileOffline() {
    const { model, outage, isShaken } = this.#day;
    if (isShaken) return;
    await eventually(async () => {
      const waiting = [...model.writes.values()].filter(
        (it) => it.outage === outage && !(it.rejected || it.isAtRisk || it.isDiscarded || it.isWiped),
      );
      const counted = (await this.#views()).reduce((sum, { status }) => sum + status.pendingWrites, 0);
      const wanted = waiting.reduce((sum, { operations, edit }) => sum + operations.length + Number(edit), 0);
      assert.ok(counted >= wanted, `the status counts ${counted} operations, and ${wanted} are stranded or wait`);
    });
  }

  async atRest() {
    const { model, owner, tabs } = this.#day;
    await eventually(async () => {
      for (const { status } of await this.#views()) {
        const { state, storage, pendingWrites, uncertifiedWrites, cause, storageError } = status;
        const shown = [state, storage, pendingWrites + uncertifiedWrites, cause, storageError];
        assert.deepEqual(
          shown,
          ["connected", "durable", 0, undefined, undefined],
          `the status: ${JSON.stringify(status)}`,
        );
      }
      const stranded = (await this.#day.ask(tabs[0], "search", [])).filter(([key]) => /\/w[0-9a-f]+$/.test(key));
      assert.deepEqual(stranded, [], "writes are stranded in storage");
      await model.readLog(owner);
      const listed = await this.#day.ask(tabs[0], "failed");
      for (const failed of listed) model.hear({ failed });
      model.checkWrites(listed);
      await this.#checkViews(listed);
      await this.#checkHolds(model.erasedValues(), "an erased value stays in storage");
    });
    model.checkOrder();
    model.checkEdits();
  }

  async afterSignOut() {
    const { model, tabs } = this.#day;
    await eventually(async () => {
      for (const { status, hooks } of await this.#views())
        assert.deepEqual([status.state, hooks.list.rows, hooks.failed], ["closed", [], 0], "a tab is still signed in");
      const users = (await this.#day.ask(tabs[0], "search", [])).filter(([key]) => key.includes("~"));
      assert.deepEqual(users, [], "records of a user who has signed out");
      await this.#checkHolds(model.allValues(), "a value stays in storage after signing out");
    });
  }

  async #checkViews(listed) {
    const { model, tabs } = this.#day;
    for (const [at, { status, live, hooks }] of (await this.#views()).entries()) {
      assert.deepEqual([status.failedWrites, hooks.failed], [listed.length, listed.length], "the failed writes");
      assert.deepEqual(hooks.status, status);
      assert.deepEqual([live.rows, live.stale, live.fromCache], [model.rows({ prefix: "a/" }), false, false]);
      assert.deepEqual([hooks.list.rows, hooks.list.stale], [model.rows(tabs[at].query), false]);
    }
  }

  async #checkHolds(values, what) {
    const holders = (await this.#day.ask(this.#day.tabs[0], "search", values)).filter(([, found]) => found.length > 0);
    assert.deepEqual(holders, [], `${what}: ${JSON.stringify(holders)}`);
  }

  #views() {
    return Promise.all(this.#day.tabs.map((tab) => this.#day.ask(tab, "view")));
  }
}
