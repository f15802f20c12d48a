export {
  dhAgree,
  dhGenerate,
  type DhKeyPair,
  hybridDecrypt,
  hybridEncrypt,
} from "../../protocol/crypto/Legacy.ts"
