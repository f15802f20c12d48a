import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { LinkTarget } from "../../protocol/Target.ts"
import type { Endpoint } from "../../spec/Address.ts"
import type { InputError, SocketError } from "../errors.ts"
import type { TlsSocket } from "./Network.ts"

/** Pluggable transports (pt-spec). A client needs this service only for bridges that name one. */
export class Transports extends Context.Tag("effect-tor/Transports")<
  Transports,
  {
    /** Starts the transport's program if need be, and opens TLS to the bridge through it. */
    readonly dialTls: (
      transport: NonNullable<LinkTarget["transport"]>,
      bridge: Endpoint,
      serverName: string,
    ) => Effect.Effect<TlsSocket, InputError | SocketError, Scope.Scope>
  }
>() {}
