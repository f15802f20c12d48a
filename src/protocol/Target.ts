/**
 * How a relay is named: its addresses, and the identities that it must prove (tor-spec §5.1.2). An address
 * alone is not enough, since whoever sits on the way to it could answer in the relay's place.
 */
import type { Endpoint } from "../spec/Address.ts"
import type { LinkSpecifier } from "../spec/LinkSpecifier.ts"

/** The identities that a relay proves in the link handshake. */
export interface Identity {
  /** SHA-1 of the RSA identity key: the fingerprint. */
  readonly rsaIdentity: Uint8Array
  readonly ed25519Identity: Uint8Array
}

/** A relay to open a link to. Each identity that is given must be proved. */
export interface LinkTarget {
  readonly endpoints: ReadonlyArray<Endpoint>
  /** Absent only for a bridge whose line has no fingerprint. */
  readonly rsaIdentity: Uint8Array | undefined
  readonly ed25519Identity: Uint8Array | undefined
  /** For a bridge behind a pluggable transport. */
  readonly transport?:
    { readonly name: string; readonly arguments: Readonly<Record<string, string>> } | undefined
}

/** A relay to make a hop of. */
export interface HopTarget extends LinkTarget {
  readonly rsaIdentity: Uint8Array
  readonly ntorKey: Uint8Array
  /** Whether it lists a subprotocol version, such as `("Relay", 4)`. */
  readonly supports: (protocol: string, version: number) => boolean
}

/** How to name a relay in EXTEND2, in the order that tor-spec §5.1.2 asks for. */
export const linkSpecifiers = (target: HopTarget): ReadonlyArray<LinkSpecifier> => {
  const ipv4 = target.endpoints.find(({ address }) => !address.includes(":"))
  const ipv6 = target.endpoints.find(({ address }) => address.includes(":"))
  const specifiers: Array<LinkSpecifier | undefined> = [
    ipv4 && { _tag: "Ipv4", ...ipv4 },
    { _tag: "RsaIdentity", identity: target.rsaIdentity },
    target.ed25519Identity && { _tag: "Ed25519Identity", identity: target.ed25519Identity },
    ipv6 && { _tag: "Ipv6", ...ipv6 },
  ]
  return specifiers.filter((specifier) => specifier !== undefined)
}

/**
 * The same for a client's EXTEND2, with the first address only. C tor does so, and the hop that reads the
 * message could otherwise tell us from it.
 */
export const forExtending = (target: HopTarget): ReadonlyArray<LinkSpecifier> =>
  linkSpecifiers({ ...target, endpoints: target.endpoints.slice(0, 1) })

/** The relay that link specifiers name: the first address of each family, and the identities. */
export const fromLinkSpecifiers = (specifiers: ReadonlyArray<LinkSpecifier>): LinkTarget => ({
  endpoints: [specifiers.find((s) => s._tag === "Ipv4"), specifiers.find((s) => s._tag === "Ipv6")]
    .filter((specifier) => specifier !== undefined)
    .map(({ address, port }) => ({ address, port })),
  rsaIdentity: specifiers.find((s) => s._tag === "RsaIdentity")?.identity,
  ed25519Identity: specifiers.find((s) => s._tag === "Ed25519Identity")?.identity,
})
