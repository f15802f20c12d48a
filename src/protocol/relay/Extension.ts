/**
 * Where a relay will extend a circuit to (tor-spec §5.1.2, §5.3). The client names the next hop, and could
 * name anything. The relay refuses itself and the previous hop, which would make a loop, and private
 * addresses, which would let a client probe its network.
 */
import * as Either from "effect/Either"
import * as Address from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { MessageOf } from "../../spec/RelayMessage.ts"
import { ensure, reject, type Rejection } from "../Rejection.ts"
import { fromLinkSpecifiers, type Identity, type LinkTarget } from "../Target.ts"

/** Where in a circuit a relay stands. */
export interface Position {
  readonly own: Identity
  /** `undefined` if the link before this hop is a client's. */
  readonly previous: Identity | undefined
  /** A testing network's relays may have private addresses. */
  readonly testing: boolean
}

const names = ({ ed25519Identity, rsaIdentity }: LinkTarget, relay: Identity | undefined): boolean =>
  relay !== undefined &&
  ((rsaIdentity !== undefined && Bytes.equal(rsaIdentity, relay.rsaIdentity)) ||
    (ed25519Identity !== undefined && Bytes.equal(ed25519Identity, relay.ed25519Identity)))

/** The relay that an EXTEND2 names, with the addresses that may be dialled. */
export const check = (
  { own, previous, testing }: Position,
  { handshakeType, linkSpecifiers }: MessageOf<"Extend2">,
): Either.Either<LinkTarget, Rejection> =>
  Either.gen(function* () {
    const target = fromLinkSpecifiers(linkSpecifiers)
    const { ed25519Identity, rsaIdentity } = target
    // With no identity to prove, whoever answers at the address would pass for the next hop.
    if (!rsaIdentity || Bytes.isZero(rsaIdentity)) return yield* reject("EXTEND2 names no RSA identity")
    yield* ensure(!names(target, own), "EXTEND2 names this relay")
    yield* ensure(!names(target, previous), "EXTEND2 names the previous hop")
    yield* ensure(handshakeType !== "TAP", "EXTEND2 has a TAP handshake")
    const addressed = target.endpoints.filter(
      ({ address, port }) => port !== 0 && !Bytes.isZero(Address.toBytes(address)!),
    )
    yield* ensure(addressed.length > 0, "EXTEND2 names no address")
    const endpoints = addressed.filter(({ address }) => testing || !Address.isPrivate(address))
    yield* ensure(endpoints.length > 0, "EXTEND2 names a private address")
    // The identities are copied so that the link's read buffer can be freed. An Ed25519 identity of zeros
    // stands for none.
    return {
      endpoints,
      rsaIdentity: Bytes.copy(rsaIdentity),
      ed25519Identity:
        ed25519Identity && !Bytes.isZero(ed25519Identity) ? Bytes.copy(ed25519Identity) : undefined,
    }
  })
