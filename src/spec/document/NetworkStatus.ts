/** The lists of relays that are not votes or consensuses. */
import { versionList } from "./Consensus.ts"
import * as Document from "./Document.ts"
import { tables } from "./StatusEntry.ts"
import * as Table from "./Table.ts"
import * as Value from "./Value.ts"

const { first, last, many, once, optional, ordered, sections } = Table
const { hexDigest, time } = Value

const v2 = Table.make(
  first("network-status-version 2", {}),
  once("dir-source", { hostname: Value.token, address: Value.ipv4, dirPort: Value.port }),
  once("fingerprint", { fingerprint: hexDigest }),
  once("contact", { contact: Value.text }),
  once("published", { published: time }),
  optional("dir-options", { options: Value.list(Value.token) }),
  optional("client-versions", { clientVersions: versionList }),
  optional("server-versions", { serverVersions: versionList }),
  once("dir-signing-key", { signingKey: Value.object("RSA PUBLIC KEY") }),
  sections({ entries: tables.v2 }),
  last("directory-signature", { nickname: Value.nickname, signature: Value.object("SIGNATURE") }),
)

/** One authority's list in version 2 of the directory protocol, used until 2012. */
export interface NetworkStatusV2 extends Table.Type<typeof v2> {}
/** One authority's list in version 2 of the directory protocol, used until 2012. */
export const NetworkStatusV2: Document.Format<NetworkStatusV2> = Document.make("NetworkStatusV2", v2)

const bridge = Table.make(
  first("published", { published: time }),
  optional("flag-thresholds", { flagThresholds: Value.pairs(Value.decimal) }),
  optional("fingerprint", { fingerprint: hexDigest }),
  sections({ entries: tables.ns }),
)

/** The bridge authority's list of bridges. */
export interface BridgeStatus extends Table.Type<typeof bridge> {}
/** The bridge authority's list of bridges. */
export const BridgeStatus: Document.Format<BridgeStatus> = Document.make("BridgeStatus", bridge)

const exit = Table.make(
  first("ExitNode", { fingerprint: hexDigest }),
  once("Published", { published: time }),
  once("LastStatus", { lastStatus: time }),
  many("ExitAddress", { exitAddresses: Value.struct({ address: Value.ipv4, time }) }, 1),
)

const exits = Table.make(ordered(optional("Downloaded", { downloaded: time })), sections({ entries: exit }))

/** The addresses from which exits were seen to connect, as TorDNSEL lists them. */
export interface ExitList extends Table.Type<typeof exits> {}
/** The addresses from which exits were seen to connect, as TorDNSEL lists them. */
export const ExitList: Document.Format<ExitList> = Document.make("ExitList", exits)
