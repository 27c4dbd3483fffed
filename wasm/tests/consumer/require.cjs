const { JsonRpcProvider, Wallet } = require('ethers')

const signer = new Wallet(process.env.KEY, new JsonRpcProvider(process.env.INFERTAB_RPC_URL))
require('./flow.cjs')(require('@infertab/broker'), require('openai'), signer).then((outcome) =>
  console.log(JSON.stringify(outcome)),
)
