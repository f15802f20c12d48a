export {
  Ed25519CertificateFile,
  Ed25519PublicFile,
  Ed25519SecretFile,
  NtorKeyFile,
  RsaPrivateKeyFile,
} from "../../spec/KeyFile.ts"
