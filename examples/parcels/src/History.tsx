import { type ReactNode, useEffect, useState } from "react";
import type { Version } from "wedgechain";
import { useClient } from "wedgechain/react";
import { type Step, historyOf } from "./parcels.js";

/** While it is open, it is read again whenever the status has a new `version`. */
export function History({
  id,
  courier,
  version,
}: {
  id: string;
  courier: string;
  version: Version | undefined;
}): ReactNode {
  const db = useClient()!;
  const [isOpen, setOpen] = useState(false);
  const [steps, setSteps] = useState<Step[] | Error>([]);
  useEffect(() => {
    let isCurrent = true;
    const show = (outcome: Step[] | Error): void => void (isCurrent && setSteps(outcome));
    if (isOpen) void historyOf(db, courier, id).then(show, show);
    return () => void (isCurrent = false);
  }, [db, id, courier, version, isOpen]);
  return (
    <details onToggle={(event) => setOpen(event.currentTarget.open)}>
      <summary>Proved history</summary>
      {steps instanceof Error ? (
        <p role="alert">{steps.message}</p>
      ) : (
        <ol>
          {steps.map(({ what, by, timeMs }, at) => (
            <li key={at}>
              {what}{" "}
              <small>
                by {by}, {new Date(timeMs ?? NaN).toLocaleString()}
              </small>
            </li>
          ))}
        </ol>
      )}
    </details>
  );
}
