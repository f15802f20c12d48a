/**
 * Which ports a client expects to need, so that it can build circuits before they are asked for
 * (path-spec §2.1.1). A port is expected for a random time after its last use. A fixed time would show the
 * guard, by when the building stops, just when the user's last request was (padding-spec §2.6).
 */
import type { Params } from "../../spec/document/Params.ts"
import * as Rng from "../Rng.ts"

const MAX_PORTS = 8

/** Most of the web is here, so it is expected before any request. */
export const FIRST_PORT: number = 443

/** The ports, the one that was used last at the end. */
export type Prediction = ReadonlyArray<{ readonly port: number; readonly until: number }>

/** For how many ms a port stays expected, and a circuit that nothing has used is kept. */
export const lifetime = (params: Params, isPaddingReduced: boolean, rng: Rng.Rng): number => {
  const least = params.nf_conntimeout_clients * (isPaddingReduced ? 500 : 1000)
  return Rng.between(rng, least, 2 * least)
}

export const used = (prediction: Prediction, port: number, until: number): Prediction =>
  [...prediction.filter((it) => it.port !== port), { port, until }].slice(-MAX_PORTS)

export const expire = (prediction: Prediction, now: number): Prediction =>
  prediction.filter(({ until }) => now < until)
