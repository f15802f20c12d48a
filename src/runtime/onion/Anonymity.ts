/**
 * Keeps single onion services apart from all that is meant to be anonymous, as C tor does. Such a service
 * shows anyone where its client runs. Whoever can load or stop that client could then match it with its other
 * traffic, which shares its links and guards. So a client's first use settles which kind it is, for good.
 */
import * as Effect from "effect/Effect"
import { InputError } from "../errors.ts"

export interface Anonymity {
  /** Comes before each request, circuit of one's own and anonymous service. */
  readonly keep: Effect.Effect<void, InputError>
  /** Comes before each single onion service. */
  readonly giveUp: Effect.Effect<void, InputError>
}

export const make = (): Anonymity => {
  let isAnonymous: boolean | undefined
  const settle = (wanted: boolean, message: string): Effect.Effect<void, InputError> =>
    Effect.suspend(() => ((isAnonymous ??= wanted) === wanted ? Effect.void : new InputError({ message })))
  return {
    keep: settle(
      true,
      "This client has hosted a single onion service, so it is not anonymous: use another for requests and for anonymous services.",
    ),
    giveUp: settle(
      false,
      "This client has been used anonymously, and a single onion service would give it away: host that on a client of its own.",
    ),
  }
}
