import { type ReactNode, useState } from "react";
import type { LiveEntry } from "wedgechain";
import { useClient, useLive } from "wedgechain/react";
import { Action } from "./Action.js";
import { post } from "./backend.js";
import { History } from "./History.js";
import { type Parcel, STATUSES, claim, setStatus, statusKey } from "./parcels.js";

const PAGE = 50;

const find = (entries: LiveEntry[], key: string): LiveEntry | undefined => entries.find((it) => it.keyText() === key);

export function Courier({ name }: { name: string }): ReactNode {
  const [limit, setLimit] = useState(PAGE);
  const { entries, loading, stale, error } = useLive({ prefix: "parcel/", reverse: true, limit });
  return (
    <>
      <div className="row">
        <h2>Newest parcels</h2>
        <Action label="Book a parcel" run={() => post("parcels", {})} />
      </div>
      {loading && <p>Loading…</p>}
      {stale && (
        <p id="stale" className="warning">
          This list may be out of date. Your changes are sent when the network is back.
        </p>
      )}
      {error && <p role="alert">{error.message}</p>}
      <ul>
        {entries.map((entry) => {
          const id = entry.keyText().slice("parcel/".length);
          return <Row key={id} id={id} parcel={entry.json<Parcel>()} me={name} limit={limit} />;
        })}
      </ul>
      {entries.length === limit && <button onClick={() => setLimit(limit + PAGE)}>Show older parcels</button>}
    </>
  );
}

/** Every row asks for the same lists, so all share one query for each. */
function Row({ id, parcel, me, limit }: { id: string; parcel: Parcel; me: string; limit: number }): ReactNode {
  const db = useClient()!;
  const [note, setNote] = useState("");
  const claims = useLive({ prefix: "claim/", reverse: true, limit });
  const holder = find(claims.entries, `claim/${id}`)?.text();
  const statuses = useLive(holder === undefined ? null : { prefix: `status/${holder}/`, reverse: true, limit });
  const status = find(statuses.entries, statusKey(holder ?? "", id));
  const problem = note || (claims.error ?? statuses.error)?.message;
  const tell = (doing: Promise<unknown>): Promise<unknown> => {
    setNote("");
    return doing.catch((error: Error) => setNote(error.message));
  };
  return (
    <li className="card" data-id={id}>
      <div className="row">
        <p>
          <b>{parcel.contents}</b> to {parcel.to}
          <br />
          <a href={`/?parcel=${id}`} target="_blank">
            {id}
          </a>
        </p>
        {holder === undefined && !claims.loading && <Action label="Claim" run={() => tell(claim(db, me, id))} />}
        {holder !== undefined && (
          <p className="state">
            {status?.text()} with {holder === me ? "you" : holder}
            {status?.pending && <em> (not sent yet)</em>}
          </p>
        )}
      </div>
      {holder === me && (
        <div className="steps">
          {STATUSES.map((it) => (
            // Nothing waits for the write: offline, it takes as long as the outage.
            <button key={it} aria-pressed={status?.text() === it} onClick={() => void tell(setStatus(db, me, id, it))}>
              {it}
            </button>
          ))}
        </div>
      )}
      {problem && <p role="alert">{problem}</p>}
      {holder !== undefined && <History id={id} courier={holder} version={status?.version} />}
    </li>
  );
}
