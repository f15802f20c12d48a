/** The hybrid encryption and Diffie-Hellman group of the retired TAP handshake. Not for new uses. */
export * as Legacy from "../../protocol/crypto/Legacy.ts"
/** The circuit machine at a relay. */
export * as RelayCircuit from "../../protocol/relay/RelayCircuit.ts"
