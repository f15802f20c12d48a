/**
 * What a client and a service tell each other to set up a rendezvous (rend-spec §3.2 to §4.2). The client
 * names a rendezvous point and a cookie, encrypted to the service. The service builds a circuit to that relay
 * and shows the cookie. Neither learns where the other is.
 */
import * as Either from "effect/Either"
import * as Address from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import { bytesOf } from "../../spec/layout/Wire.ts"
import type { LinkSpecifier } from "../../spec/LinkSpecifier.ts"
import { Introduce, IntroducePayload, type PowSolution, Rendezvous1 } from "../../spec/onion/Messages.ts"
import type { Suite } from "../crypto/Suite.ts"
import type { Agreed, Begun } from "../handshake/Exchange.ts"
import { decoded, ensure, reject, type Rejection } from "../Rejection.ts"
import type { Rng } from "../Rng.ts"
import * as Target from "../Target.ts"
import * as HsNtor from "./HsNtor.ts"

/** The longest INTRODUCE1 that can be passed on in every format of relay cell that C tor has. */
export const MAX_INTRODUCE_LENGTH: number = 490

/** C tor's sizes, which hide what kind of rendezvous point was chosen and what kind of service answers. A solution fits too. */
const PAYLOAD_LENGTH = 190
const RENDEZVOUS_PADDING = 84

/** The introduction point's check of INTRODUCE1. Gives the key of the service that it is for. */
export const addressee = (body: Uint8Array): Either.Either<Uint8Array, Rejection> =>
  body.length > MAX_INTRODUCE_LENGTH
    ? reject(`INTRODUCE1 is over ${MAX_INTRODUCE_LENGTH} bytes`)
    : Either.map(decoded(Introduce.decode(body)), ({ authKey }) => authKey)

/** A relay as the other end names it. */
export interface NamedRelay {
  readonly linkSpecifiers: ReadonlyArray<LinkSpecifier>
  readonly ntorKey: Uint8Array
}

/** How to name a relay to the other end. */
export const name = (relay: Target.HopTarget): NamedRelay => ({
  linkSpecifiers: Target.linkSpecifiers(relay),
  ntorKey: relay.ntorKey,
})

/**
 * The hop that the other end has named. Our directory is not consulted, or that end could learn from what we
 * do which consensus we have (§2.5.2.2). That section would also have the link specifiers sent on unchanged.
 * C tor does not do so, and the hop before would see the difference.
 */
export const targetOf = (
  { linkSpecifiers, ntorKey }: NamedRelay,
  { testing }: { readonly testing: boolean },
): Either.Either<Target.HopTarget, Rejection> => {
  const { rsaIdentity, ...link } = Target.fromLinkSpecifiers(linkSpecifiers)
  if (!rsaIdentity) return reject("the relay is named without its RSA identity")
  if (!link.endpoints.some(({ address, port }) => Address.isIpv4(address) && port > 0))
    return reject("the relay is named without an IPv4 address")
  if (!testing && link.endpoints.some(({ address }) => Address.isPrivate(address)))
    return reject("the relay is named by a private address")
  return Either.right({ ...link, rsaIdentity, ntorKey, supports: () => false })
}

/** What a client asks of a service: the rendezvous point to come to, and the cookie to show there. */
export interface Invitation {
  readonly cookie: Uint8Array
  readonly rendezvousPoint: NamedRelay
  readonly congestionControl: boolean
  readonly pow?: PowSolution | undefined
}

/** The client's side: INTRODUCE1's body, and the check of RENDEZVOUS2's. */
export const begin = (
  suite: Suite,
  rng: Rng,
  recipient: HsNtor.Recipient,
  { congestionControl, cookie, pow, rendezvousPoint }: Invitation,
): Either.Either<Begun, Rejection> => {
  const payload = bytesOf(IntroducePayload, {
    ...rendezvousPoint,
    cookie,
    extensions: [
      ...(congestionControl ? [{ _tag: "CongestionControlRequest" } as const] : []),
      ...(pow ? [{ _tag: "ProofOfWork", ...pow } as const] : []),
    ],
  })
  const padding = new Uint8Array(Math.max(0, PAYLOAD_LENGTH - payload.length))
  return HsNtor.begin(suite, recipient, Bytes.concat([payload, padding]), rng(32))
}

/** An introduction as the service has read it. */
export interface Received extends Invitation, Pick<HsNtor.Opened, "mac"> {
  /** RENDEZVOUS1's body, and the keys that go with it. Each try at a rendezvous takes its own. */
  readonly answer: (rng: Rng) => Either.Either<Agreed & { readonly body: Uint8Array }, Rejection>
}

/** The service's side: checks and reads INTRODUCE2's body. The caller refuses replays. */
export const receive = (
  suite: Suite,
  keys: HsNtor.Keys,
  body: Uint8Array,
): Either.Either<Received, Rejection> =>
  Either.gen(function* () {
    yield* ensure(body.length <= MAX_INTRODUCE_LENGTH, "the introduction is too long")
    const opened = yield* HsNtor.open(suite, keys, body)
    const { cookie, extensions, ...rendezvousPoint } = yield* decoded(
      IntroducePayload.decode(opened.plaintext),
    )
    return {
      cookie,
      rendezvousPoint,
      congestionControl: extensions.some(({ _tag }) => _tag === "CongestionControlRequest"),
      pow: extensions.find((extension) => extension._tag === "ProofOfWork"),
      mac: opened.mac,
      answer: (rng: Rng) =>
        Either.map(opened.answer(rng(32), rng(RENDEZVOUS_PADDING)), ({ keyMaterial, reply }) => ({
          keyMaterial,
          body: bytesOf(Rendezvous1, { cookie, handshake: reply }),
        })),
    }
  })
