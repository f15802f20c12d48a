export { make, type Proof, type VerifyOptions } from "../../protocol/document/Verification.ts"
