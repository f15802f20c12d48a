/** The authorities' work without their voting: a signed consensus for each hour, made when it is first needed. */
import * as Either from "effect/Either"
import type { Suite } from "../../protocol/crypto/Suite.ts"
import * as ConsensusBuilder from "../../protocol/document/ConsensusBuilder.ts"
import * as ConsensusTrust from "../../protocol/document/ConsensusTrust.ts"
import * as KeyCertificates from "../../protocol/document/KeyCertificates.ts"
import * as Microdescriptors from "../../protocol/document/Microdescriptors.ts"
import * as DirectoryCache from "../../protocol/relay/DirectoryCache.ts"
import { PROTOCOLS } from "../../protocol/relay/Protover.ts"
import type { Endpoint } from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import * as Document from "../../spec/document/Document.ts"
import { Microdescriptor } from "../../spec/document/Microdescriptor.ts"
import * as Protocols from "../../spec/document/Protocols.ts"
import type { Authority, DirectorySource } from "../../spec/NetworkDefinition.ts"
import type { World } from "../services/World.ts"
import type { Keys } from "./Keys.ts"
import type { Member } from "./RelayEntries.ts"

const HOUR = 3_600_000
const DAY = 24 * HOUR
const YEAR = 365 * DAY

/** A network definition must name one. Nothing listens there, since nothing is uploaded. */
const DIR_PORT = 9030

/** Where the public network differed from the defaults in 2025. */
const PARAMS = {
  circ_max_cell_queue_size: 1250,
  circ_max_cell_queue_size_out: 1000,
  ExtendByEd25519ID: 1,
  sendme_accept_min_version: 1,
}

/** A relay and where it listens. */
export interface Listing {
  readonly member: Member
  readonly endpoints: ReadonlyArray<Endpoint>
  readonly isListed: () => boolean
}

export interface Authorities {
  readonly authorities: ReadonlyArray<Authority>
  /** What every cache serves at this time. */
  readonly current: () => DirectoryCache.DirectoryCache
}

/** A listed relay as a network definition names it. */
export const sourceOf = ({ endpoints, member }: Listing): DirectorySource => ({
  fingerprint: member.keys.fingerprint,
  endpoints,
})

const orThrow = <A>(result: Either.Either<A, unknown>): A => Either.getOrThrowWith(result, (error) => error)

const describeAll = (suite: Suite, listings: ReadonlyArray<Listing>) => {
  const families = new Map<string | undefined, Array<string>>()
  for (const { member } of listings) {
    if (member.family === undefined) continue
    if (!families.has(member.family)) families.set(member.family, [])
    families.get(member.family)!.push(`$${member.keys.fingerprint}`)
  }
  for (const members of families.values()) members.sort()

  return listings.map(({ endpoints, isListed, member }) => {
    const { keys } = member
    const bytes = Document.bytesOf(Microdescriptor, {
      ntorOnionKey: keys.ntor.publicKey,
      ed25519Identity: keys.ed25519Identity.publicKey,
      family: families.get(member.family),
      portPolicy: member.portPolicy,
      ipv6PortPolicy: member.ipv6PortPolicy,
    })
    const digest = Microdescriptors.digestOf(suite, bytes)
    const entry = {
      nickname: member.nickname,
      fingerprint: keys.fingerprint,
      published: Date.UTC(2038, 0, 1),
      address: endpoints[0]!.address,
      orPort: endpoints[0]!.port,
      dirPort: 0,
      orAddresses: endpoints.slice(1),
      microdescriptorDigest: digest,
      flags: member.flags,
      protocols: member.protocols,
      bandwidth: member.weight,
    }
    return { entry, digest, bytes, isListed }
  })
}

/** The listings whose role is `authority` sign. */
export const make = (
  { now, rng, suite }: Pick<World, "now" | "rng" | "suite">,
  keys: Keys,
  listings: ReadonlyArray<Listing>,
  params: Readonly<Record<string, number>> = {},
): Authorities => {
  const own = listings.filter(({ member }) => member.role === "authority")
  const signers = own.map(({ endpoints, member }) => ({
    nickname: member.nickname,
    address: endpoints[0]!.address,
    orPort: endpoints[0]!.port,
    dirPort: DIR_PORT,
    identity: keys.rsa(),
    signing: keys.rsa(),
  }))
  const published = Math.max(0, Math.floor(now() / DAY) * DAY - YEAR)
  const certificates = signers.map((signer) => {
    const bytes = KeyCertificates.build(suite, { ...signer, published, expires: published + 20 * YEAR })
    return orThrow(KeyCertificates.verifyAll(suite, bytes, now())[0]!)
  })
  const authorities = own.map((listing, i) => ({
    ...sourceOf(listing),
    nickname: listing.member.nickname,
    v3Identity: certificates[i]!.identity,
    dirPort: DIR_PORT,
  }))

  const relays = describeAll(suite, listings)
  const secret = rng(32)
  /** srv-spec §3.3: a new value at each midnight, UTC. */
  const sharedRandom = (time: number) => ({
    reveals: signers.length,
    value: suite.sha3_256(secret, Bytes.fromUint64(Math.floor(time / DAY))),
  })

  let cache: DirectoryCache.DirectoryCache | undefined
  const current = (): DirectoryCache.DirectoryCache => {
    const validAfter = Math.floor(now() / HOUR) * HOUR
    if (cache?.consensus.header.validAfter === validAfter) return cache
    const listed = relays.filter(({ isListed }) => isListed())
    const consensus = ConsensusBuilder.microdesc(suite, signers, {
      validAfter,
      freshUntil: validAfter + HOUR,
      validUntil: validAfter + 3 * HOUR,
      params: { ...PARAMS, ...params },
      requiredClientProtocols: Protocols.of("Cons=2 Desc=2 FlowCtrl=1 Link=4 Microdesc=2 Relay=2"),
      recommendedRelayProtocols: PROTOCOLS,
      sharedRandPrevious: sharedRandom(validAfter - DAY),
      sharedRandCurrent: sharedRandom(validAfter),
      entries: listed.map(({ entry }) => entry),
    }).pipe(
      Either.flatMap(ConsensusTrust.parse),
      Either.flatMap((parsed) =>
        ConsensusTrust.verify(suite, parsed, { authorities, certificates, now: now() }),
      ),
      orThrow,
    )
    return (cache = DirectoryCache.update(suite, cache, {
      consensus,
      certificates,
      microdescriptors: listed,
    }))
  }

  return { authorities, current }
}
