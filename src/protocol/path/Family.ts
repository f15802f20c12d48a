/**
 * Which relays may have one operator, and so must not share a circuit (path-spec §2.2; proposal 321). Whoever
 * sees both ends of a circuit can match its traffic by timing. Relays count as related if they are in one
 * subnet or declare one family.
 */
import * as Address from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import * as Fingerprint from "../../spec/document/Fingerprint.ts"
import type { LinkTarget } from "../Target.ts"
import * as Memo from "./Memo.ts"
import * as NetDir from "./NetDir.ts"
import * as Relay from "./Relay.ts"

/** Any hop. A bridge is not in the directory, so it brings the families that its descriptor proves. */
export interface Member extends LinkTarget {
  readonly familyIds?: ReadonlyArray<string> | undefined
}

/** The /16 of each IPv4 address and the /32 of each IPv6 address. */
const subnets = Memo.byIdentity((endpoints: LinkTarget["endpoints"]) =>
  endpoints.flatMap(({ address }) => {
    const bytes = Address.toBytes(address)
    return bytes ? [Bytes.toHex(bytes.subarray(0, bytes.length === 4 ? 2 : 4))] : []
  }),
)

/** Fingerprints, and nicknames in lower case. */
const members = Memo.byIdentity(
  (family: ReadonlyArray<string>) =>
    new Set(family.map((name) => Fingerprint.parse(name) ?? name.toLowerCase())),
)

const claims = ({ family }: Relay.Relay, other: Relay.Relay): boolean =>
  family !== undefined &&
  (members(family).has(other.fingerprint) || members(family).has(other.nickname.toLowerCase()))

const overlap = (a: ReadonlyArray<string> = [], b: ReadonlyArray<string> = []): boolean =>
  a.some((item) => b.includes(item))

const sameKey = (a: Uint8Array | undefined, b: Uint8Array | undefined): boolean =>
  a !== undefined && b !== undefined && Bytes.compare(a, b) === 0

/** Whether two targets are one relay: by either identity or, for want of a fingerprint, by an ORPort. */
export const same = (a: LinkTarget, b: LinkTarget): boolean =>
  sameKey(a.rsaIdentity, b.rsaIdentity) ||
  sameKey(a.ed25519Identity, b.ed25519Identity) ||
  (!(a.rsaIdentity && b.rsaIdentity) &&
    overlap(a.endpoints.map(Address.format), b.endpoints.map(Address.format)))

/** The directory's entry for a target, if it has one. */
export const listed = (netDir: NetDir.NetDir, target: LinkTarget): Relay.Relay | undefined =>
  Relay.isRelay(target) && Relay.isHop(target)
    ? target
    : target.rsaIdentity && NetDir.byRsaIdentity(netDir, target.rsaIdentity)

/** Whether two hops are one relay, or in one subnet or family. A claim of family counts only if it is mutual. */
export const related = (netDir: NetDir.NetDir, a: Member, b: Member): boolean => {
  if (same(a, b)) return true
  if (!netDir.testing && overlap(subnets(a.endpoints), subnets(b.endpoints))) return true
  const [first, second] = [listed(netDir, a), listed(netDir, b)]
  const { "use-family-ids": useIds, "use-family-lists": useLists } = netDir.params
  if (useIds && overlap(a.familyIds ?? first?.familyIds, b.familyIds ?? second?.familyIds)) return true
  return useLists === 1 && !!first && !!second && claims(first, second) && claims(second, first)
}
