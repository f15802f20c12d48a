/** DNS, for an exit. Nothing else in this library looks a name up. */
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type { SocketError } from "../errors.ts"

/** A failure is one that may pass. The exit sets the deadline. */
export interface ResolverService {
  /** A name's addresses of both families. There are none if the name does not exist. */
  readonly lookup: (name: string) => Effect.Effect<ReadonlyArray<string>, SocketError>
  readonly reverse: (address: string) => Effect.Effect<string | undefined, SocketError>
}

/** How an exit looks names up. */
export class Resolver extends Context.Tag("effect-tor/Resolver")<Resolver, ResolverService>() {}
