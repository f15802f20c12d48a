/** What a network status says of one relay (dir-spec §3.4.1 and §3.9.2). */
import * as Schema from "effect/Schema"
import * as Document from "./Document.ts"
import * as PortPolicy from "./PortPolicy.ts"
import * as Protocols from "./Protocols.ts"
import * as Table from "./Table.ts"
import * as Value from "./Value.ts"

const { first, keyed, many, once, optional } = Table

const uint32 = Value.uint(2 ** 32 - 1)

const who = { nickname: Value.nickname, fingerprint: Value.base64Digest }
const where = { published: Value.time, address: Value.ipv4, orPort: Value.port, dirPort: Value.port }

const router = first("r", { ...who, descriptorDigest: Value.base64Digest, ...where })
const addresses = many("a", { orAddresses: Value.endpoint })
const flags = once("s", { flags: Value.shared(Value.list(Value.token)) })
const version = optional("v", { version: Value.shared(Value.text) })
const protocols = optional("pr", { protocols: Protocols.value })
const weight = keyed("w", {
  /** In kilobytes a second. */
  bandwidth: ["Bandwidth", uint32],
  measured: ["Measured", uint32],
  unmeasured: ["Unmeasured", Value.bit],
})
const policy = optional("p", { portPolicy: PortPolicy.value })

const microdesc = Table.make(
  first("r", { ...who, ...where }),
  addresses,
  once("m", { microdescriptorDigest: Value.digest256 }),
  flags,
  version,
  protocols,
  weight,
)

/** A relay in a microdescriptor consensus. */
export interface MicrodescEntry extends Table.Type<typeof microdesc> {}
/** A relay in a microdescriptor consensus. */
export const MicrodescEntry: Document.Format<MicrodescEntry> = Document.make("MicrodescEntry", microdesc)

const ns = Table.make(router, addresses, flags, version, protocols, weight, policy)

/** A relay in a full consensus, in a bridge status, or in a controller's answer. */
export interface NsEntry extends Table.Type<typeof ns> {}
/** A relay in a full consensus, in a bridge status, or in a controller's answer. */
export const NsEntry: Document.Format<NsEntry> = Document.make("NsEntry", ns)

const key = Value.base64(32, "bare")

const keyOrNone = Value.word<Uint8Array | "none">(
  () => Schema.Union(key.type(), Schema.Literal("none")),
  (text) => (text === "none" ? "none" : key.parse(text)),
  (value) => (value === "none" ? value : key.print(value)),
)

const vote = Table.make(
  router,
  addresses,
  flags,
  version,
  protocols,
  weight,
  policy,
  optional("id ed25519", { ed25519Identity: keyOrNone }),
  optional("stats", { stats: Value.pairs(Value.decimal) }),
  many("m", {
    microdescriptors: Value.struct({
      methods: Value.separated(",", uint32, 1),
      digests: Value.pairs(Value.token),
    }),
  }),
)

/** A relay in an authority's vote. */
export interface VoteEntry extends Table.Type<typeof vote> {}
/** A relay in an authority's vote. */
export const VoteEntry: Document.Format<VoteEntry> = Document.make("VoteEntry", vote)

const v2 = Table.make(router, optional("s", { flags: Value.shared(Value.list(Value.token)) }), version)

/** A relay in a version 2 network status. */
export interface V2Entry extends Table.Type<typeof v2> {}
/** A relay in a version 2 network status. */
export const V2Entry: Document.Format<V2Entry> = Document.make("V2Entry", v2)

/** The entries' tables, for the documents that hold them. */
export const tables: {
  readonly microdesc: Table.Table<MicrodescEntry>
  readonly ns: Table.Table<NsEntry>
  readonly vote: Table.Table<VoteEntry>
  readonly v2: Table.Table<V2Entry>
} = { microdesc, ns, vote, v2 }
