/**
 * What a relay says of itself (dir-spec §2.1.1), and the form in which archives publish a bridge's.
 * Lines that older relays lacked are optional here: `protocol/document/ServerDescriptors` requires them.
 */
import * as Schema from "effect/Schema"
import * as Address from "../Address.ts"
import * as Document from "./Document.ts"
import * as ExitPolicy from "./ExitPolicy.ts"
import * as Fingerprint from "./Fingerprint.ts"
import { familyList } from "./Microdescriptor.ts"
import * as PortPolicy from "./PortPolicy.ts"
import * as Protocols from "./Protocols.ts"
import * as Statistics from "./Statistics.ts"
import * as Table from "./Table.ts"
import * as Value from "./Value.ts"

const { first, flag, last, many, once, optional, ordered } = Table
const { base64, bit, hexDigest, object, port, struct, text, uint } = Value

/** The RSA signature covers a descriptor or extra-info document up to and including this. */
export const SIGNED_THROUGH: string = "\nrouter-signature\n"

/** The Ed25519 signature covers it up to and including this. */
export const ED25519_SIGNED_THROUGH: string = "\nrouter-sig-ed25519 "

const groupedFingerprint = Value.rest(
  Value.word(hexDigest.type, (groups) => hexDigest.parse(groups.replaceAll(" ", "")), Fingerprint.grouped),
)

const uptime: Value.Value<number> = {
  ...Statistics.count,
  type: () => Value.sampled(Schema.Finite, (fc) => fc.nat()),
  read: (reader) => {
    const seconds = Statistics.count.read(reader)
    if (seconds < 0) reader.odd("is negative")
    return seconds
  },
}

const versions = Value.separated(" ", uint())

const legacyProtocols = Value.rest(
  Value.word(
    () => Schema.Struct({ link: versions.type(), circuit: versions.type() }),
    (line) => {
      const [, link, circuit] =
        /^Link ([\d ]*)Circuit([\d ]*)$/.exec(line) ?? Value.isNot(line, "Link and Circuit")
      return { link: versions.parse(link!.trim()), circuit: versions.parse(circuit!.trim()) }
    },
    ({ link, circuit }) => ["Link", ...link, "Circuit", ...circuit].join(" "),
  ),
)

const rsaKey = object("RSA PUBLIC KEY")

const body = [
  first("router", {
    nickname: Value.nickname,
    address: Value.ipv4,
    orPort: port,
    socksPort: port,
    dirPort: port,
  }),
  ordered(optional("identity-ed25519", { identityCertificate: object("ED25519 CERT") })),
  optional("master-key-ed25519", { ed25519Identity: base64(32, "bare") }),
  many("or-address", { orAddresses: Value.endpoint }),
  optional("platform", { platform: Value.shared(text) }),
  optional("proto", { protocols: Protocols.value }),
  optional("protocols", { legacyProtocols }),
  once("published", { published: Value.time }),
  optional("fingerprint", { fingerprint: groupedFingerprint }),
  optional("uptime", { uptime }),
  once("bandwidth", { bandwidth: struct({ average: uint(), burst: uint(), observed: uint() }) }),
  optional("extra-info-digest", {
    extraInfoDigest: struct({ sha1: hexDigest, sha256: Value.optional(Value.digest256) }),
  }),
  flag("caches-extra-info", "cachesExtraInfo"),
  optional("onion-key", { tapOnionKey: rsaKey }),
  optional("onion-key-crosscert", { tapCrossSignature: object("CROSSCERT") }),
  optional("ntor-onion-key-crosscert", {
    ntorCrossCertificate: struct({ signBit: bit, bytes: object("ED25519 CERT") }),
  }),
  optional("family", { family: familyList }),
  many("family-cert", { familyCertificates: object("FAMILY CERT") }),
  optional("hibernating", { hibernating: bit }),
  optional("eventdns", { eventDns: bit }),
  optional("read-history", { readHistory: Statistics.history }),
  optional("write-history", { writeHistory: Statistics.history }),
  flag("hidden-service-dir", "hiddenServiceDir"),
  flag("allow-single-hop-exits", "allowSingleHopExits"),
  optional("contact", { contact: text }),
  optional("bridge-distribution-request", { bridgeDistribution: Value.token }),
  optional("ntor-onion-key", { ntorOnionKey: base64(32, "bare") }),
  optional("overload-general", { overloadGeneral: Statistics.overload }),
  many(["accept", "reject"], { exitPolicy: ExitPolicy.rule }, 1),
  optional("ipv6-policy", { ipv6PortPolicy: PortPolicy.value }),
  flag("tunnelled-dir-server", "tunnelledDirServer"),
] as const

const ed25519Signature = optional("router-sig-ed25519", { ed25519Signature: base64(64, "bare") })

const relay = Table.make(
  ...body,
  once("signing-key", { identityKey: rsaKey }),
  ordered(ed25519Signature),
  last("router-signature", { signature: object("SIGNATURE") }),
)

/** A relay's or bridge's own descriptor, not yet checked. */
export interface ServerDescriptor extends Table.Type<typeof relay> {}
/** A relay's or bridge's own descriptor, not yet checked. */
export const ServerDescriptor: Document.Format<ServerDescriptor> = Document.make("ServerDescriptor", relay)

const bridge = Table.make(
  ...body,
  optional("signing-key", { identityKey: rsaKey }),
  ed25519Signature,
  optional("router-signature", { signature: object("SIGNATURE") }),
  optional("router-digest-sha256", { digestSha256: Value.digest256 }),
  once("router-digest", { digest: hexDigest }),
)

/** A bridge's descriptor as CollecTor publishes it: without keys, and with hashes for its identity and address. */
export interface BridgeDescriptor extends Table.Type<typeof bridge> {}
/** A bridge's descriptor as CollecTor publishes it: without keys, and with hashes for its identity and address. */
export const BridgeDescriptor: Document.Format<BridgeDescriptor> = Document.make("BridgeDescriptor", bridge)

const SECRET_LINES = {
  identityKey: "signing-key",
  tapOnionKey: "onion-key",
  identityCertificate: "identity-ed25519",
  tapCrossSignature: "onion-key-crosscert",
  ntorCrossCertificate: "ntor-onion-key-crosscert",
  ed25519Signature: "router-sig-ed25519",
  signature: "router-signature",
} as const

/** What a published bridge descriptor still shows that could identify the bridge. None if it is properly scrubbed. */
export const scrubbingIssues = (descriptor: BridgeDescriptor): Array<string> => [
  ...[descriptor, ...descriptor.orAddresses]
    .filter(({ address }) => !address.startsWith("10.") && !address.startsWith("fd9f:2e19:3bcf:"))
    .map(({ address }) => `the address ${address} is not in 10.0.0.0/8 or fd9f:2e19:3bcf::/48`),
  ...(descriptor.contact === undefined || descriptor.contact === "somebody"
    ? []
    : ['the contact is not "somebody"']),
  ...Object.entries(SECRET_LINES)
    .filter(([field]) => descriptor[field as keyof typeof SECRET_LINES] !== undefined)
    .map(([, keyword]) => `the ${keyword} line has not been removed`),
]

/** Whether a relay says that it exits to this IP address and port. For IPv6 it gives only a summary. */
export const allowsExit = (
  { exitPolicy, ipv6PortPolicy }: Pick<ServerDescriptor, "exitPolicy" | "ipv6PortPolicy">,
  address: string,
  port: number,
): boolean =>
  Address.normalize(address)?.includes(":")
    ? PortPolicy.allows(ipv6PortPolicy, port)
    : ExitPolicy.allows(exitPolicy, address, port)
