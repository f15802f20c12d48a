/** Ways to make a relay misbehave, for tests of whoever uses it. */
import type * as Effect from "effect/Effect"
import type { Limits } from "../../protocol/relay/CircuitCreationLimit.ts"
import type { Request, Response } from "../../protocol/relay/DirectoryServer.ts"
import type { CircuitCell } from "../../spec/Cell.ts"
import type { RelayMessage } from "../../spec/RelayMessage.ts"

/** Each hook is looked up at each use. The first two give what to send instead: nothing, the same, or more. */
export interface Faults {
  /** Each circuit cell that is about to leave, as on the wire. Backward is towards the client. */
  readonly cell?:
    | ((
        cell: CircuitCell,
        context: { readonly direction: "forward" | "backward"; readonly originated: boolean },
      ) => ReadonlyArray<CircuitCell>)
    | undefined
  /** Each message of the relay's own, before it is sealed, so that what it gives has a good digest. */
  readonly message?: ((message: RelayMessage) => ReadonlyArray<RelayMessage>) | undefined
  /** Is shown each cell from the client's side once the relay's layer is off, whether it is recognized or not. */
  readonly decrypted?: ((body: Uint8Array) => void) | undefined
  readonly directory?: ((request: Request, response: Response) => Effect.Effect<Response>) | undefined
  /** @internal Limits each client address's CREATEs. What is left out is as the consensus says. */
  readonly circuitLimits?: Partial<Limits> | undefined
}
