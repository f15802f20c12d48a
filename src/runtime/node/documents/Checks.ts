/** What the Effect and the promise interface share of checking documents. It loads no format. */
import * as Digests from "../../../protocol/document/Digests.ts"
import type { VerifyOptions } from "../../../protocol/document/Verification.ts"
import type { AnyDocument } from "../../../spec/document/AnyDocument.ts"
import { nodeSuite } from "../crypto/NodeSuite.ts"
import type { DocumentSource } from "./Archive.ts"

/** The digests by which other documents name this one. */
export const digestsOf = (document: AnyDocument): Digests.Digests => Digests.of(nodeSuite, document)

/** What checks may need beyond the documents. */
export interface VerifierOptions extends Omit<VerifyOptions, "keys"> {
  /** Sources of key certificates, for what authorities sign, and of server descriptors, for extra-info documents. */
  readonly keys?: ReadonlyArray<DocumentSource> | undefined
}
