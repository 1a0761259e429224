// Who is using the app, and their connection. The address names the user: ?courier=NAME or ?parcel=ID.
import { type ReactNode, useEffect, useState } from "react";
import { type Client, type ConnectOptions, connect } from "wedgechain";
import { WedgeProvider, useClient, useStatus } from "wedgechain/react";
import { type User, post } from "./backend.js";
import { Action } from "./Action.js";
import { Courier } from "./Courier.js";
import { Customer } from "./Customer.js";

/** From `vite.config.js`. */
declare const CLOUD: Pick<ConnectOptions, "cloud" | "cloudKey">;

const address = new URLSearchParams(location.search);
const [courier, parcel] = [address.get("courier")?.toLowerCase(), address.get("parcel")?.trim()];
const user: User | undefined = courier ? { courier } : parcel ? { parcel } : undefined;

function connectAs(who: User): Promise<Client> {
  const token = async (): Promise<string> => (await post<{ token: string }>("token", who)).token;
  // Offline there is no token to name the user.
  const subject = "courier" in who ? `courier:${who.courier}` : `customer:${who.parcel}`;
  return connect({ ...CLOUD, token, subject, cache: true, queueWhileSuspended: true });
}

const connecting = user && connectAs(user);

export function App(): ReactNode {
  const [client, setClient] = useState<Client>();
  const [error, setError] = useState("");
  useEffect(() => void connecting?.then(setClient, (cause: Error) => setError(cause.message)), []);
  return (
    <WedgeProvider client={client}>
      <header>
        <h1>Parcels</h1>
        {client && <Session />}
      </header>
      <main>
        {error && <p role="alert">{error}</p>}
        {(!user || error) && <SignIn />}
        {user && !client && !error && <p>Connecting…</p>}
        {client && courier && <Courier name={courier} />}
        {client && !courier && parcel && <Customer id={parcel} cloudKey={CLOUD.cloudKey} />}
      </main>
    </WedgeProvider>
  );
}

function Session(): ReactNode {
  const [db, { state, pendingWrites }] = [useClient()!, useStatus()];
  const signOut = (): Promise<void> => db.signOut().then(() => location.assign("/"));
  return (
    <>
      <p id="status" role="status">
        {courier ?? "Customer"}, {state}
        {pendingWrites > 0 && `, ${pendingWrites} to send`}
      </p>
      <Action label="Sign out" run={signOut} />
    </>
  );
}

function SignIn(): ReactNode {
  return (
    <>
      <form className="card">
        <label>
          Courier’s name <input name="courier" pattern="[A-Za-z]{1,20}" required />
        </label>
        <button>Start work</button>
      </form>
      <form className="card">
        <label>
          Parcel’s id <input name="parcel" required />
        </label>
        <button>Track it</button>
      </form>
    </>
  );
}
