/**
 * A relay as the directory describes it: its entry in the consensus (dir-spec §3.4.1) and its microdescriptor
 * (§3.3). The flags and the bandwidth are the authorities' judgement, and not the relay's own claim.
 */
import { allowsAny, type PortPolicy } from "../../spec/document/PortPolicy.ts"
import type { LinkTarget } from "../Target.ts"
import * as Memo from "./Memo.ts"

/** A consensus entry, joined to its microdescriptor once that is here. */
export interface Relay extends LinkTarget {
  /** In upper-case hexadecimal. */
  readonly fingerprint: string
  readonly nickname: string
  readonly rsaIdentity: Uint8Array
  readonly flags: ReadonlyArray<string>
  /** Its weight in the consensus, roughly in kilobytes a second. */
  readonly bandwidth: number
  /** Whether it lists a subprotocol version, such as `("Relay", 4)`. */
  readonly supports: (protocol: string, version: number) => boolean
  readonly microdescriptorDigest: string
  /** This, the fields below and `ed25519Identity` come from the microdescriptor. */
  readonly ntorKey: Uint8Array | undefined
  /** The ports to which it exits at most IPv4 addresses. */
  readonly policy: PortPolicy | undefined
  /** The same for IPv6. */
  readonly policy6: PortPolicy | undefined
  /** The relays that it claims as family, as it wrote them. */
  readonly family: ReadonlyArray<string> | undefined
  /** The families that it has proved to be in. */
  readonly familyIds: ReadonlyArray<string> | undefined
}

/** A relay whose microdescriptor is here, and which is therefore a `HopTarget`. */
export interface Hop extends Relay {
  readonly ntorKey: Uint8Array
}

/** Whether a relay's microdescriptor is here. */
export const isHop = (relay: Relay): relay is Hop => relay.ntorKey !== undefined

/** Whether a target came from the directory. */
export const isRelay = (target: LinkTarget): target is Relay => "microdescriptorDigest" in target

/** Whether the consensus gives a relay a flag. */
export const has = (relay: Relay, flag: string): boolean => relay.flags.includes(flag)

/** Whether a relay may be in a path at all. */
export const isUsable = (relay: Relay): boolean =>
  has(relay, "Running") && has(relay, "Valid") && !has(relay, "NoEdConsensus")

const isOpen = Memo.byIdentity<PortPolicy, boolean>(allowsAny)

/** Whether a policy allows some port. */
export const exits = (policy: PortPolicy | undefined): boolean => policy !== undefined && isOpen(policy)

const GUARD_FLAGS = ["Guard", "Stable", "Fast", "V2Dir"]

/** Whether a relay can be the guard of every kind of circuit (guard-spec §4.0). */
export const isGuard = (relay: Relay): boolean =>
  GUARD_FLAGS.every((flag) => has(relay, flag)) && isUsable(relay) && !has(relay, "MiddleOnly")
