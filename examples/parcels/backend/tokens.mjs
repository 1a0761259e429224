// Who may read and write what. This is all of the app's access control.
//
//   parcel/ID           what it is, and where it goes     written by the backend
//   claim/ID            the courier who has taken it      written by couriers
//   status/COURIER/ID   where it is now                   written by that courier alone
const { WEDGE_CLOUD = "", WEDGE_ISSUER_TOKEN = "" } = process.env;
const PARTITION = "main";

/** @param {object} grants @returns {Promise<string>} */
async function issue(grants) {
  const response = await fetch(`${WEDGE_CLOUD.replace(/^ws/, "http")}/v1/partitions/${PARTITION}/tokens`, {
    method: "POST",
    headers: { authorization: `Bearer ${WEDGE_ISSUER_TOKEN}` },
    body: JSON.stringify({ ...grants, ttlSeconds: 3600 }),
  });
  const { token, error } = await response.json();
  if (!response.ok) throw new Error(error);
  return token;
}

export const depotToken = () => issue({ subject: "depot", read: ["claim/"], write: ["parcel/"] });

/** The last slash keeps "al" out of "alice". @param {string} name */
export const courierToken = (name) =>
  issue({ subject: `courier:${name}`, read: ["parcel/", "status/"], write: ["claim/", `status/${name}/`] });

/** All ids have one length, so none is a prefix of another. @param {string} id @param {string | undefined} courier */
export function customerToken(id, courier) {
  const status = courier === undefined ? [] : [`status/${courier}/${id}`];
  return issue({ subject: `customer:${id}`, read: [`parcel/${id}`, `claim/${id}`, ...status] });
}
