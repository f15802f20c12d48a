export { type HopLayer, make, seal } from "../../protocol/relay-crypto/HopLayer.ts"
