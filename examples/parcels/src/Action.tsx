import { type ReactNode, useState } from "react";

/** A button that waits for what it does, and says if that fails. */
export function Action({ label, run }: { label: string; run(): Promise<unknown> }): ReactNode {
  const [isBusy, setBusy] = useState(false);
  const [error, setError] = useState("");
  async function click(): Promise<void> {
    setBusy(true);
    setError("");
    await run().catch((cause: Error) => setError(cause.message));
    setBusy(false);
  }
  return (
    <>
      <button disabled={isBusy} onClick={click}>
        {label}
      </button>
      {error && <p role="alert">{error}</p>}
    </>
  );
}
