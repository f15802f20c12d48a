/**
 * Builds a circuit to a given HSDir or introduction point. If an earlier hop fails, another path is tried,
 * and the failure does not count against that relay.
 */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { isLinkLost, isResourceLimit } from "../../../protocol/Failure.ts"
import type { Purpose } from "../../../protocol/path/Vanguards.ts"
import type { HopTarget } from "../../../protocol/Target.ts"
import type { Built } from "../../client/Built.ts"
import type { Core } from "../../client/Core.ts"
import { keptOnSuccess } from "../../client/Retry.ts"
import type { TorError } from "../../errors.ts"

/** Paths to try in a row while relays of our own choice fail, as C tor's MAX_CIRCUIT_FAILURES. */
export const MAX_TRIES: number = 5

/** Why a relay was not reached. */
export interface Unreached {
  readonly error: TorError
  /** Whether the circuit got as far as the hop before it. If not, the relay had no part in the failure. */
  readonly wasAsked: boolean
}

/** Whether an error arose at the guard or before it, and so says nothing of the relay that a circuit was meant for. */
export const isLocal = (error: TorError): boolean =>
  isLinkLost(error) ||
  isResourceLimit(error) ||
  (error._tag === "CircuitError" && error.reason === "limit") ||
  error._tag === "DirectoryError" ||
  error.origin === "local"

/** Whether other hops behind the guard might do better. */
export const isWorthAnother = (error: TorError): boolean => error.retryable && !isLocal(error)

/** The relay is asked once at most, so whoever chose it cannot have us build more circuits by failing them. */
export const reach = (
  { builder }: Core,
  purpose: Exclude<Purpose, `${string}Rendezvous`>,
  relay: HopTarget,
): Effect.Effect<Built, Unreached, Scope.Scope> =>
  Effect.suspend(() => {
    let wasAsked = false
    const onLastHop = () => Effect.sync(() => void (wasAsked = true))
    return Effect.suspend(() => builder.onion(purpose, relay, onLastHop)).pipe(
      keptOnSuccess,
      Effect.retry({ times: MAX_TRIES - 1, while: (error) => !wasAsked && isWorthAnother(error) }),
      Effect.mapError((error) => ({ error, wasAsked })),
    )
  })
