/** Made-up directories, for the rules of path and guard choice. */
import * as Either from "effect/Either"
import * as NetDir from "../../src/protocol/path/NetDir.ts"
import * as Rules from "../../src/protocol/path/Rules.ts"
import * as Selector from "../../src/protocol/path/Selector.ts"
import * as Address from "../../src/spec/Address.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import * as Params from "../../src/spec/document/Params.ts"
import * as PortPolicy from "../../src/spec/document/PortPolicy.ts"
import * as Protocols from "../../src/spec/document/Protocols.ts"
import type { GeoIp } from "../../src/spec/GeoIp.ts"

export const SECOND = 1000
export const MINUTE = 60 * SECOND
export const HOUR = 60 * MINUTE
export const DAY = 24 * HOUR
export const START = Date.UTC(2026, 0, 1)

export const MIDDLE = "Fast Running Stable V2Dir Valid"
export const GUARD = `Guard ${MIDDLE}`
export const EXIT = `Exit ${MIDDLE}`

export interface RelayDraft {
  readonly flags?: string
  readonly bandwidth?: number
  readonly address?: string
  readonly ipv6?: string
  readonly policy?: string
  readonly policy6?: string
  readonly family?: ReadonlyArray<string>
  readonly familyIds?: ReadonlyArray<string>
  readonly protocols?: string
  readonly described?: boolean
}

export interface NetworkDraft {
  readonly params?: Record<string, number>
  readonly weights?: Record<string, number>
  readonly testing?: boolean
  readonly validAfter?: number
}

/** The fingerprint of the relay at an index. */
export const fingerprint = (index: number) => `AB${index.toString(16).toUpperCase().padStart(38, "0")}`
export const indexOf = (target: { readonly rsaIdentity?: Uint8Array | undefined }) =>
  parseInt(Bytes.toHex(target.rsaIdentity!).slice(2), 16)

export const many = (count: number, draft: RelayDraft = {}) => Array.from({ length: count }, () => draft)

export const right = <A>(result: Either.Either<A, unknown>) => Either.getOrThrowWith(result, (error) => error)
export const problem = (result: Either.Either<unknown, { message: string }>) =>
  Either.isLeft(result) ? result.left.message : "(no error)"

const policy = (text: string | undefined) => (text === undefined ? undefined : right(PortPolicy.parse(text)))

export const descriptorOf = (draft: RelayDraft, index: number): any => ({
  ntorOnionKey: new Uint8Array(32).fill(index),
  ed25519Identity: Bytes.fromHex(fingerprint(index).padEnd(64, "E")),
  portPolicy: policy(draft.policy),
  ipv6PortPolicy: policy(draft.policy6),
  family: draft.family,
  familyIds: draft.familyIds,
})

/** Each relay has a subnet of its own unless it says otherwise. A gap in the list is a relay that has left. */
export const netDirOf = (drafts: ReadonlyArray<RelayDraft | undefined>, network: NetworkDraft = {}) => {
  const listed = drafts.flatMap((draft, index) => (draft ? [{ ...draft, index }] : []))
  const entries: any = listed.map(({ index, ...draft }) => ({
    nickname: `relay${index}`,
    fingerprint: fingerprint(index),
    address: draft.address ?? `${20 + (index >> 8)}.${index & 255}.0.1`,
    orPort: 9001,
    orAddresses: draft.ipv6 ? [Address.parse(`[${draft.ipv6}]:9001`)] : [],
    microdescriptorDigest: `digest${index}`,
    flags: (draft.flags ?? MIDDLE).split(" "),
    protocols: Protocols.of(draft.protocols ?? "HSIntro=4-5 HSRend=2 Relay=2-4"),
    bandwidth: draft.bandwidth ?? 1000,
  }))
  const descriptors = new Map(
    listed
      .filter(({ described }) => described !== false)
      .map((draft) => [`digest${draft.index}`, descriptorOf(draft, draft.index)]),
  )
  const { validAfter = START, testing = false } = network
  const header = { validAfter, validUntil: validAfter + 3 * HOUR, bandwidthWeights: network.weights }
  return NetDir.make({ header, params: Params.resolve(network.params) } as any, entries, descriptors, {
    testing,
  })
}

export const rulesOf = (options: Rules.PathRules = {}, geoIp?: GeoIp) => right(Rules.compile(options, geoIp))

export const selectorOf = (
  drafts: ReadonlyArray<RelayDraft | undefined>,
  options: NetworkDraft & { readonly rules?: Rules.PathRules; readonly geoIp?: GeoIp } = {},
) => Selector.make(netDirOf(drafts, options), rulesOf(options.rules, options.geoIp))

/** The indices that turn up in many draws, in order. */
export const seen = (draw: () => number, times = 300) =>
  [...new Set(Array.from({ length: times }, draw))].sort((a, b) => a - b)
