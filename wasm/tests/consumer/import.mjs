import * as infertab from '@infertab/broker'
import { JsonRpcProvider, Wallet } from 'ethers'
import OpenAI from 'openai'
import flow from './flow.cjs'

const signer = new Wallet(process.env.KEY, new JsonRpcProvider(process.env.INFERTAB_RPC_URL))
console.log(JSON.stringify(await flow(infertab, OpenAI, signer)))
