export {
  entries,
  parse,
  type Trust,
  type Unverified,
  type Verified,
  verify,
} from "../../protocol/document/ConsensusTrust.ts"
export {
  type Verified as Certificate,
  verifyAll as verifyCertificates,
} from "../../protocol/document/KeyCertificates.ts"
