/**
 * How often and how long a client and a service try to complete a rendezvous (rend-spec §4). The numbers are
 * C tor's. A client chooses the rendezvous point, so a service limits its tries, or a point that always fails
 * could have it build circuits without end. Times are in ms.
 */
import type { Params } from "../../spec/document/Params.ts"

/** After this a service starts no circuit for an introduction, and a client has sent another. */
const EXPIRY = 30_000

/** How long either end waits for a rendezvous in all: C tor's SocksTimeout. */
export const LIFETIME: number = 120_000

/**
 * How long a relay has to answer on a circuit that is built. It is short, as there are other relays to ask.
 */
export const ANSWER_TIMEOUT: number = 15_000

/** What C tor adds to the deadlines that it derives from the build timeout. */
const SLACK = 1000

/** Stands in for a build timeout that is not learned yet, as it never is for a program that runs once. */
const ASSUMED_TIMEOUT = 3000

/**
 * Whether a service builds a circuit for an introduction of this age, after so many have failed.
 * Despite its name, the parameter counts the circuits after the first.
 */
export const mayBuild = (params: Params, failures: number, age: number): boolean =>
  failures <= params.hs_service_max_rdv_failures && age < EXPIRY

/** How long a client waits for a rendezvous or introduction point's answer, given its learned build timeout. */
export const answerTimeout = (learned: number | undefined): number =>
  Math.min(ANSWER_TIMEOUT, Math.ceil(((learned ?? Infinity) * 14) / 6) + SLACK)

/**
 * How long a client waits for the service before it introduces itself again. The first wait is C tor's.
 * It doubles with each introduction that is still `unanswered`, to spare a service that is slow or busy.
 */
export const patience = (learned: number | undefined, unanswered: number): number =>
  Math.min(EXPIRY, (3 * (learned ?? ASSUMED_TIMEOUT) + SLACK) * 2 ** unanswered)
