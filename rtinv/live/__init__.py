"""A live session on asyncio: its feed of samples, its status and its recording."""
