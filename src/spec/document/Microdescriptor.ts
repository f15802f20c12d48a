/** What a client needs of a relay's descriptor (dir-spec §3.3). Its digest in the consensus vouches for it. */
import * as Document from "./Document.ts"
import * as PortPolicy from "./PortPolicy.ts"
import * as Protocols from "./Protocols.ts"
import * as Table from "./Table.ts"
import * as Value from "./Value.ts"

const { first, many, optional } = Table

/** The words of a `family` or `family-ids` line. Relays choose them, so any word may be there. */
export const familyList: Value.Value<ReadonlyArray<string>> = Value.shared(
  Value.list({ ...Value.token, read: (reader) => reader.unicode(reader.word()) }),
)

const microdescriptor = Table.make(
  first("onion-key", { tapOnionKey: Value.optional(Value.object("RSA PUBLIC KEY")) }),
  // Absent before 2013. The client requires it.
  optional("ntor-onion-key", { ntorOnionKey: Value.base64(32, "bare") }),
  many("a", { orAddresses: Value.endpoint }),
  optional("family", { family: familyList }),
  optional("family-ids", { familyIds: familyList }),
  optional("p", { portPolicy: PortPolicy.value }),
  optional("p6", { ipv6PortPolicy: PortPolicy.value }),
  optional("id rsa1024", { fingerprint: Value.base64Digest }),
  optional("id ed25519", { ed25519Identity: Value.base64(32, "bare") }),
  optional("pr", { protocols: Protocols.value }),
)

/** A relay's onion keys, family and port policies. */
export interface Microdescriptor extends Table.Type<typeof microdescriptor> {}
/** A relay's onion keys, family and port policies. */
export const Microdescriptor: Document.Format<Microdescriptor> = Document.make(
  "Microdescriptor",
  microdescriptor,
)
