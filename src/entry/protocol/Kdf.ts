export { hkdf, kdfTor } from "../../protocol/crypto/Kdf.ts"
