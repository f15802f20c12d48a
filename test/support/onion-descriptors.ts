/** Reads the descriptors that a simulation's HSDirs are sent, and has them serve others. */
import type * as Ed25519 from "../../src/protocol/crypto/Ed25519.ts"
import * as Blinding from "../../src/protocol/onion/Blinding.ts"
import * as Descriptors from "../../src/protocol/onion/Descriptors.ts"
import * as OnionAddress from "../../src/protocol/onion/OnionAddress.ts"
import * as Period from "../../src/protocol/onion/Period.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import * as Params from "../../src/spec/document/Params.ts"
import { timingAt } from "./onion.ts"
import { right } from "./relays.ts"
import { rngOf, suite } from "./suites.ts"

export const addressOf = ({ publicKey }: Ed25519.KeyPair) => OnionAddress.fromIdentity(publicKey).hostname

export const tapDirectories = (sim) => {
  const posted: Array<Descriptors.Verified> = []
  const served = new Map<string, Uint8Array>()
  const directory = ({ body, method, path }: any, answer) => {
    if (method === "POST") posted.push(right(Descriptors.verify(suite, body, sim.now(), Params.defaults)))
    return served.has(path) ? { status: 200, body: served.get(path) } : answer
  }
  for (const relay of [...sim.authorities, ...sim.relays]) relay.set({ directory })
  const periods = () => Period.of(suite, timingAt(sim.now()))

  return {
    /** The latest descriptors of a service for the two periods that are published. */
    published: (address: string) =>
      periods().published.map((period) => {
        const blinded = Blinding.blind(suite, right(OnionAddress.parse(address)).identity, period)
        const latest = posted.filter(({ blindedKey }) => Bytes.equal(blindedKey, blinded.blindedKey)).at(-1)!
        return right(Descriptors.open(suite, latest, blinded, sim.now()))
      }) as [Descriptors.Opened, Descriptors.Opened],

    /** Serves these points as the current descriptor of a key, with no congestion control, as Onionbalance does. */
    serve: (identity: Ed25519.KeyPair, { introductionPoints }: Descriptors.Opened) => {
      const blinded = Blinding.blindSecret(suite, identity, periods().current)
      const draft = {
        introductionPoints,
        revision: 1n,
        sendmeIncrement: undefined,
        authorizedClients: undefined,
      }
      const descriptor = Descriptors.build(suite, rngOf("served"), blinded, draft, sim.now())
      served.set(Descriptors.fetchPath(blinded.blindedKey), descriptor)
    },
  }
}
