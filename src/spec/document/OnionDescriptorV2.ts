/** The descriptor of a version 2 onion service. Those were retired in 2021, and remain in archives. */
import * as Document from "./Document.ts"
import * as Table from "./Table.ts"
import * as Value from "./Value.ts"

const { first, last, once, optional } = Table

const id = Value.matching(/^[a-z2-7]{32}$/, "20 bytes in base32")

const descriptor = Table.make(
  first("rendezvous-service-descriptor", { descriptorId: id }),
  once("version", { version: Value.uint() }),
  once("permanent-key", { permanentKey: Value.object("RSA PUBLIC KEY") }),
  once("secret-id-part", { secretIdPart: id }),
  once("publication-time", { published: Value.time }),
  once("protocol-versions", { protocolVersions: Value.rest(Value.separated(",", Value.uint())) }),
  // A document of its own, which may be encrypted.
  optional("introduction-points", { introductionPoints: Value.object("MESSAGE") }),
  last("signature", { signature: Value.object("SIGNATURE") }),
)

/** The descriptor of a retired version 2 onion service, not yet checked. */
export interface OnionDescriptorV2 extends Table.Type<typeof descriptor> {}
/** The descriptor of a retired version 2 onion service, not yet checked. */
export const OnionDescriptorV2: Document.Format<OnionDescriptorV2> = Document.make(
  "OnionDescriptorV2",
  descriptor,
)

/** The signature covers the document up to and including this. */
export const SIGNED_THROUGH: string = "\nsignature\n"
