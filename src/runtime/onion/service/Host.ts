/** What the parts of one running onion service share. */
import type * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import type { Cookies } from "../../../protocol/onion/Introduce2.ts"
import type { Core } from "../../client/Core.ts"
import type { TorError } from "../../errors.ts"
import type { NetworkService } from "../../services/Network.ts"
import type { Rings } from "../circuits/Rings.ts"
import type { DirectCircuits } from "./DirectCircuits.ts"
import type { Settings } from "./ServiceOptions.ts"

/** The parts of a client that all its services use. */
export interface ClientParts {
  readonly core: Core
  readonly rings: Rings
  /** Starts a fiber with the client's clock and logger, whoever asked for the service. */
  readonly fork: (effect: Effect.Effect<unknown>) => Fiber.RuntimeFiber<unknown>
  /** For forwarded ports. */
  readonly network: NetworkService
  /** Only a single onion service is given these. */
  readonly direct?: DirectCircuits | undefined
}

export interface Host extends ClientParts {
  readonly settings: Settings
  /** The rendezvous cookies that have come through the points of any period. */
  readonly cookies: Cookies
  /** Starts a fiber that ends with the service. */
  readonly run: (effect: Effect.Effect<unknown>) => Fiber.RuntimeFiber<unknown>
  /** Has the service look at its state again. `problem` is what has just gone wrong, if anything has. */
  readonly wake: (problem?: TorError) => void
}
