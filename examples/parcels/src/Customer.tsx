import type { ReactNode } from "react";
import { useClient, useValue } from "wedgechain/react";
import { Action } from "./Action.js";
import { History } from "./History.js";
import { type Parcel, downloadReceipt, statusKey } from "./parcels.js";

export function Customer({ id, cloudKey }: { id: string; cloudKey: string }): ReactNode {
  const db = useClient()!;
  const parcel = useValue(`parcel/${id}`);
  const courier = useValue(`claim/${id}`).text();
  // If a courier claims it later, this is forbidden until the client has renewed its token, which it does by itself.
  const status = useValue(courier === undefined ? null : statusKey(courier, id));
  const { contents, to } = parcel.json<Parcel>() ?? {};
  if (parcel.loading) return <p>Loading…</p>;
  if (!parcel.value) return <p role="alert">{parcel.error?.message ?? "There is no such parcel."}</p>;
  return (
    <section className="card">
      <h2>
        {contents} to {to}
      </h2>
      <p className="state">
        {courier === undefined ? "Waiting for a courier" : `${status.text() ?? "Claimed"} with ${courier}`}
      </p>
      {parcel.stale && <p className="warning">This may be out of date.</p>}
      {courier !== undefined && status.value && (
        <>
          <History id={id} courier={courier} version={status.entry?.version} />
          <Action label="Download a receipt" run={() => downloadReceipt(db, courier, id)} />
          <p>
            Anyone can check it, with no network:{" "}
            <code>
              wedgechain verify {id}.receipt --cloud-key {cloudKey}
            </code>
          </p>
        </>
      )}
    </section>
  );
}
